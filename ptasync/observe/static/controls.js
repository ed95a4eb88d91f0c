// The top bar: status, time, and the buttons that steer the run.

import * as api from "./api.js?token=__TOKEN__";
import { byId, setAttribute, setText } from "./dom.js?token=__TOKEN__";
import * as format from "./format.js?token=__TOKEN__";

const [pause, step, stop] = ["pause", "step", "stop"].map(byId);
let paused = false;

export const isLive = (status) => status === "running" || status === "paused";

export function notify(text) {
  setText(byId("notice"), text);
  byId("notice").hidden = !text;
}

export function showModel({ name, director }) {
  document.title = `${name} · ptasync`;
  setText(byId("name"), name);
  setText(byId("director"), director ?? "");
}

export function showStatus({ status, time, lag }, connected) {
  const shown = connected || !isLive(status) ? status : "disconnected";
  paused = status === "paused";
  setText(byId("status"), shown === "limit" ? "reached its limit" : shown);
  setAttribute(byId("status"), "data-status", shown);
  setText(byId("time"), format.time(time));
  setText(byId("lag"), format.seconds(lag));
  byId("lag").classList.toggle("late", lag > 0.1);
  byId("lag-figure").hidden = lag == null;
  setText(pause, paused ? "Resume" : "Pause");
  for (const button of [pause, step, stop]) button.disabled = !isLive(shown);
}

export function connectControls(refresh) {
  const send = (command) =>
    api.post(command).then(refresh, (error) => notify(`Could not ${command}: ${error.message}`));
  const arm = (armed) => {
    stop.classList.toggle("armed", armed);
    setText(stop, armed ? "Really stop?" : "Stop");
  };
  pause.onclick = () => send(paused ? "resume" : "pause");
  step.onclick = () => send("step");
  // Stopping cannot be undone, so it takes a second click.
  stop.onclick = () => {
    const armed = stop.classList.contains("armed");
    arm(!armed);
    if (armed) send("stop");
  };
  stop.onblur = () => arm(false);
  byId("notice").onclick = () => notify("");

  const root = document.documentElement.dataset;
  const dark = matchMedia("(prefers-color-scheme: dark)");
  dark.onchange = () => (root.theme = dark.matches ? "dark" : "light");
  dark.onchange();
  byId("theme").onclick = () => (root.theme = root.theme === "dark" ? "light" : "dark");

  const keys = { "/": "search", p: "pause", s: "step", f: "fit", "+": "zoom-in", "-": "zoom-out" };
  addEventListener("keydown", (event) => {
    if (event.target.matches("input") || event.ctrlKey || event.metaKey || event.altKey) return;
    const control = byId(event.key === "Escape" ? "close" : keys[event.key]);
    if (!control) return;
    event.preventDefault();
    if (control.matches("input")) control.focus();
    else control.click();
  });
}
