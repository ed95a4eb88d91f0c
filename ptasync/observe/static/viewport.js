// Pan and zoom.

const MARGIN = 28;
const LARGEST_FIT = 1.5;
const LEGIBLE = 0.3;

export class Viewport {
  #x = 0;
  #y = 0;
  #scale = 1;
  #content = { x: 0, y: 0, width: 1, height: 1 };
  #fitted = true; // Until the user moves it, the picture follows the window and the layout.

  constructor(frame, scene) {
    this.frame = frame;
    this.scene = scene;
    new ResizeObserver(() => this.#fitted && this.fit()).observe(frame.parentElement);
    frame.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
    frame.addEventListener("pointerdown", (event) => this.#drag(event));
  }

  get size() {
    const { width, height } = this.frame.getBoundingClientRect();
    return { width: Math.max(width, 100), height: Math.max(height, 100) };
  }

  setContent({ width, height }) {
    this.#content = { x: 0, y: 0, width: width || 1, height: height || 1 };
    if (this.#fitted) this.fit();
  }

  fit() {
    this.#centre(this.#content, this.#scaleFor(this.#content, LARGEST_FIT));
    this.#fitted = true;
  }

  /** Brings the boxes into view, unless they can be read already. */
  show(boxes) {
    if (!boxes.length || (this.#fitted && this.#scale > 0.55)) return;
    const [x, y] = [Math.min(...boxes.map((b) => b.x)), Math.min(...boxes.map((b) => b.y))];
    const width = Math.max(...boxes.map((b) => b.x + b.width)) - x;
    const height = Math.max(...boxes.map((b) => b.y + b.height)) - y;
    this.#centre({ x, y, width, height }, this.#scaleFor({ width, height }, 1));
  }

  zoom(factor, x = this.size.width / 2, y = this.size.height / 2) {
    const least = this.#scaleFor(this.#content, 1) / 2;
    const scale = Math.min(4, Math.max(least, this.#scale * factor));
    const change = scale / this.#scale;
    this.#place(x - (x - this.#x) * change, y - (y - this.#y) * change, scale);
  }

  #scaleFor({ width, height }, most) {
    const view = this.size;
    return Math.min(most, (view.width - 2 * MARGIN) / width, (view.height - 2 * MARGIN) / height);
  }

  #centre({ x, y, width, height }, scale) {
    const view = this.size;
    const [cx, cy] = [(x + width / 2) * scale, (y + height / 2) * scale];
    this.#place(view.width / 2 - cx, view.height / 2 - cy, scale);
  }

  #place(x, y, scale) {
    [this.#x, this.#y, this.#scale, this.#fitted] = [x, y, scale, false];
    this.scene.setAttribute("transform", `translate(${x} ${y}) scale(${scale})`);
    this.frame.classList.toggle("far", scale < LEGIBLE);
  }

  #wheel(event) {
    event.preventDefault();
    const { left, top } = this.frame.getBoundingClientRect();
    const speed = event.deltaMode ? 0.05 : event.ctrlKey ? 0.01 : 0.002;
    this.zoom(Math.exp(-event.deltaY * speed), event.clientX - left, event.clientY - top);
  }

  #drag(start) {
    if (start.button !== 0) return;
    const [x, y, gesture] = [this.#x, this.#y, new AbortController()];
    const move = (event) => {
      const [dx, dy] = [event.clientX - start.clientX, event.clientY - start.clientY];
      if (!this.frame.hasPointerCapture(start.pointerId) && Math.hypot(dx, dy) < 4) return;
      // Capture also keeps the end of a drag from clicking on the actor where it began.
      this.frame.setPointerCapture(start.pointerId);
      this.#place(x + dx, y + dy, this.#scale);
    };
    const options = { signal: gesture.signal };
    addEventListener("pointermove", move, options);
    for (const end of ["pointerup", "pointercancel"]) {
      addEventListener(end, () => gesture.abort(), options);
    }
  }
}
