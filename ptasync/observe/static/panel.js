// The parts that the actor's and the channel's panels share.

import { byId, html, rebuild } from "./dom.js?token=__TOKEN__";

export function openPanel(title, actions, ...parts) {
  const close = html("button", { id: "close", "aria-label": "Close", click: actions.deselect }, "×");
  byId("panel").replaceChildren(html("h2", {}, html("span", {}, title), close), ...parts);
  byId("panel").hidden = false;
}

export function showFigures(element, figures) {
  rebuild(element, figures, () =>
    Object.entries(figures).map(([name, value]) =>
      html("div", {}, html("dt", {}, name), html("dd", {}, value)),
    ),
  );
}

export const link = (kind, id, actions, text = id) =>
  html("button", { class: "link", click: () => actions.visit(kind, id) }, text);
