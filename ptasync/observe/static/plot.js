// A live plot of tokens: against model time where it advances, else against their count.

import { html, setText } from "./dom.js?token=__TOKEN__";
import uPlot from "./vendor/uplot.js?token=__TOKEN__";

const colour = (name) => () => getComputedStyle(document.body).getPropertyValue(name);

function label(value) {
  const size = Math.abs(value);
  const extreme = size >= 1e7 || (size > 0 && size < 1e-4);
  return extreme ? value.toExponential(2) : String(+value.toPrecision(7));
}

export class Plot {
  #heading = html("h3");
  #chart = null;
  element = html("div", { id: "plot" }, this.#heading);

  show(tokens) {
    const points = tokens.filter((token) => Number.isFinite(token.number));
    if (!points.length || !this.element.isConnected) return;
    const timed = points.at(-1).time > points[0].time;
    setText(this.#heading, timed ? "Value by model time" : "Value by token");
    const data = [points.map((p) => (timed ? p.time : p.seq)), points.map((p) => p.number)];
    if (this.#chart) return this.#chart.setData(data);
    const line = { stroke: colour("--rule"), width: 1 };
    const values = (_, splits) => splits.map(label);
    const axis = { stroke: colour("--quiet"), grid: line, ticks: line, values };
    const options = {
      width: this.element.clientWidth,
      height: 180,
      legend: { show: false },
      cursor: { show: false },
      scales: { x: { time: false } },
      axes: [{ ...axis, size: 30, space: 70 }, { ...axis, size: 60 }],
      series: [{}, { stroke: colour("--accent"), width: 1.5 }],
    };
    this.#chart = new uPlot(options, data, this.element);
  }

  close() {
    this.#chart?.destroy();
  }
}
