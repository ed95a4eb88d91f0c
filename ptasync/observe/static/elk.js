// The layout library, in a worker so that a large graph does not freeze the page.

const engine = new ELK({
  algorithms: ["layered"],
  workerUrl: "/static/vendor/elk-worker.min.js?token=__TOKEN__",
});

export const arrange = (graph) => engine.layout(graph);

export function pointsOf(edge, x = 0, y = 0) {
  return (edge.sections ?? [])
    .flatMap((section) => [section.startPoint, ...(section.bendPoints ?? []), section.endPoint])
    .map((point) => ({ x: point.x + x, y: point.y + y }));
}
