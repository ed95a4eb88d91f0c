// Lays out and draws a state machine.

import { svg } from "./dom.js?token=__TOKEN__";
import { arrange, pointsOf } from "./elk.js?token=__TOKEN__";
import { cut, width } from "./format.js?token=__TOKEN__";
import { arrowhead, rounded } from "./paths.js?token=__TOKEN__";

export function layOutMachine({ states, transitions }) {
  const ids = new Map(states.map((state, index) => [state.name, `s${index}`]));
  return arrange({
    id: "machine",
    layoutOptions: {
      "elk.direction": "DOWN",
      "elk.padding": "[top=4,left=16,bottom=4,right=4]",
      "elk.layered.cycleBreaking.strategy": "DEPTH_FIRST",
      "elk.layered.spacing.nodeNodeBetweenLayers": 14,
      "elk.edgeLabels.inline": true,
      "elk.spacing.nodeSelfLoop": 20,
    },
    children: states.map((state) => ({
      id: ids.get(state.name),
      width: Math.max(76, width(cut(state.name, 24), 13, 600) + 36),
      height: 30,
    })),
    edges: transitions.map(({ source, target, label }, index) => {
      const text = cut(label, 20);
      const layoutOptions = { "elk.edgeLabels.inline": true };
      return {
        id: `t${index}`,
        sources: [ids.get(source)],
        targets: [ids.get(target)],
        labels: text ? [{ text, width: width(text, 11) + 6, height: 14, layoutOptions }] : [],
      };
    }),
  });
}

function drawTransition(edge, { label }) {
  const points = pointsOf(edge);
  return svg(
    "g",
    { class: "transition" },
    svg("title", {}, label),
    svg("path", { class: "line", d: rounded(points, 12) }),
    svg("path", { class: "head", d: arrowhead(points) }),
    (edge.labels ?? []).flatMap(({ x, y, width, height, text }) => [
      svg("rect", { x, y, width, height }),
      svg("text", { x: x + width / 2, y: y + 11 }, text),
    ]),
  );
}

function drawState({ x, y, width, height }, { name, initial, final }) {
  return svg(
    "g",
    { class: "mode", transform: `translate(${x} ${y})`, "data-mode": name },
    svg("title", {}, name, initial && " (initial)", final && " (final)"),
    svg("rect", { width, height, rx: height / 2 }),
    final && svg("rect", { x: 3, y: 3, width: width - 6, height: height - 6, rx: height / 2 - 3 }),
    initial && svg("path", { class: "head", d: `M0 ${height / 2}l-8-5v10Z` }),
    svg("text", { x: width / 2, y: height / 2 + 4.5 }, cut(name, 24)),
  );
}

/** The machine's element, and its states' elements by name. */
export function drawMachine({ node, layout, x, y }) {
  const modes = new Map(
    node.states.map((state, index) => [state.name, drawState(layout.children[index], state)]),
  );
  const lines = (layout.edges ?? []).map((edge, i) => drawTransition(edge, node.transitions[i]));
  const element = svg("g", { transform: `translate(${x} ${y})` }, lines, [...modes.values()]);
  return { element, modes };
}
