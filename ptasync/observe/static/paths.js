// SVG path data for lines through points.

const distance = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);

function towards(from, to, length) {
  const share = length / (distance(from, to) || 1);
  return { x: from.x + (to.x - from.x) * share, y: from.y + (to.y - from.y) * share };
}

export function rounded(points, radius) {
  const steps = points.map((point, index) => {
    const [before, after] = [points[index - 1], points[index + 1]];
    if (!before || !after) return `${before ? "L" : "M"}${point.x} ${point.y}`;
    const r = Math.min(radius, distance(before, point) / 2, distance(point, after) / 2);
    const [from, to] = [towards(point, before, r), towards(point, after, r)];
    return `L${from.x} ${from.y}Q${point.x} ${point.y} ${to.x} ${to.y}`;
  });
  return steps.join("");
}

export function arrowhead(points) {
  const tip = points.at(-1);
  const before = points.findLast((point) => distance(point, tip) > 0.5);
  if (!before) return "";
  const base = towards(tip, before, 7);
  const [dx, dy] = [(tip.y - base.y) * 0.55, (base.x - tip.x) * 0.55];
  return `M${tip.x} ${tip.y}L${base.x + dx} ${base.y + dy}L${base.x - dx} ${base.y - dy}Z`;
}
