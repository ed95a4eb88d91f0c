// Finds actors and channels by name.

import { byId, html } from "./dom.js?token=__TOKEN__";

const MOST = 12;

function find(tree, text) {
  const having = (ids) => [...ids].filter((id) => id.toLowerCase().includes(text));
  const actors = having(tree.nodes.keys()).sort((a, b) => a.length - b.length);
  return [
    ...actors.map((id) => ["actor", id]),
    ...having(tree.edges.keys()).map((id) => ["channel", id]),
  ];
}

export function connectSearch(currentTree, actions) {
  const [input, list] = [byId("search"), byId("matches")];
  let [found, chosen] = [[], 0];

  function go(match) {
    input.blur();
    actions.visit(...match);
  }

  function show() {
    const rows = found.slice(0, MOST).map((match, index) => {
      const attributes = { class: index === chosen ? "chosen" : null, mousedown: () => go(match) };
      return html("div", attributes, match[1]);
    });
    if (found.length > MOST) rows.push(html("p", {}, `and ${found.length - MOST} more`));
    list.replaceChildren(...(rows.length ? rows : [html("p", {}, "No such name")]));
  }

  input.oninput = input.onfocus = () => {
    const [tree, text] = [currentTree(), input.value.trim().toLowerCase()];
    [found, chosen] = [tree && text ? find(tree, text) : [], 0];
    list.hidden = !text;
    show();
  };
  input.onblur = () => (list.hidden = true);
  input.onkeydown = (event) => {
    const move = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (event.key === "Escape") input.blur();
    if (event.key === "Enter" && found.length) go(found[chosen]);
    if (!move) return;
    event.preventDefault();
    chosen = Math.max(0, Math.min(chosen + move, found.length - 1, MOST - 1));
    show();
  };
}
