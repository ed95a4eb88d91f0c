// The banners that say what is wrong.

import { byId, html, rebuild, setText } from "./dom.js?token=__TOKEN__";

export function showFindings(findings, actions) {
  const list = byId("findings");
  // Texts hold figures that keep changing. They are set apart, so an open traceback stays open.
  const subjects = findings.map(({ text, ...subject }) => subject);
  rebuild(list, subjects, () =>
    findings.map((finding) =>
      html(
        "div",
        { class: "finding", "data-finding": finding.kind },
        html("b", {}, finding.kind),
        html("p"),
        finding.actors.length + finding.channels.length > 0 &&
          html("button", { click: () => actions.explain(finding) }, "Show"),
        finding.traceback &&
          html("details", {}, html("summary", {}, "Traceback"), html("pre", {}, finding.traceback)),
      ),
    ),
  );
  list.querySelectorAll("p").forEach((line, index) => {
    const { kind, text } = findings[index];
    setText(line, text.startsWith(`${kind}: `) ? text.slice(kind.length + 2) : text);
  });
}
