// A channel's figures, its latest tokens, and a plot of those that are numbers.

import * as api from "./api.js?token=__TOKEN__";
import { html, rebuild } from "./dom.js?token=__TOKEN__";
import * as format from "./format.js?token=__TOKEN__";
import * as panel from "./panel.js?token=__TOKEN__";
import { Plot } from "./plot.js?token=__TOKEN__";

const KEPT = 600;
const LISTED = 30;

export class ChannelPanel {
  kind = "channel";
  #tokens = [];
  #figures = html("dl");
  #list = html("div", { id: "tokens" });
  #plot = new Plot();

  constructor({ id, source, target }, actions) {
    this.id = id;
    const end = (word, { node }) => node && panel.link("actor", node, actions, `${word} ${node}`);
    const ends = html("p", {}, end("from", source), end("to", target));
    panel.openPanel(id, actions, ends, this.#figures, this.#plot.element, this.#list);
  }

  async fetch() {
    const last = this.#tokens.at(-1);
    const query = { id: this.id, ...(last && { after: last.seq }) };
    // Without an answer, the tokens already seen stay in view.
    const { tokens } = await api.get("channel", query).catch(() => ({ tokens: [] }));
    if (!tokens.length) return;
    this.#tokens = [...this.#tokens, ...tokens].slice(-KEPT);
    this.#plot.show(this.#tokens);
  }

  show({ channels }, live) {
    const channel = channels.get(this.id);
    if (!channel) return;
    const { size, capacity, initial_capacity } = channel;
    panel.showFigures(this.#figures, {
      holds: `${format.short(size)} of ${format.short(capacity)}`,
      "most held": format.count(channel.high_water),
      rate: format.rate(channel.rate) || "0/s",
      sent: format.count(channel.sent),
      ...(channel.dropped > 0 && { dropped: format.count(channel.dropped) }),
      ...(capacity > initial_capacity && { "grown from": format.count(initial_capacity) }),
    });
    const row = ({ seq, time, microstep, text }) =>
      html(
        "tr",
        {},
        html("td", {}, `${seq}`),
        html("td", {}, format.time(time), microstep > 0 && html("sub", {}, `${microstep}`)),
        html("td", {}, text),
      );
    const head = () => html("tr", {}, ["#", "time", "value"].map((name) => html("th", {}, name)));
    const none = live ? "None yet. Tokens are collected while this is open." : "None were collected.";
    rebuild(this.#list, [this.#tokens.at(-1)?.seq, live], () => [
      html("h3", {}, "Latest tokens"),
      this.#tokens.length
        ? html("table", {}, head(), this.#tokens.slice(-LISTED).reverse().map(row))
        : html("p", { class: "quiet" }, none),
    ]);
  }

  close() {
    this.#plot.close();
  }
}
