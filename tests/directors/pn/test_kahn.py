"""Kahn's theorem: the streams of a network do not depend on how it is scheduled."""

import os
import random
from collections import deque

import pytest

import ptasync as pt
from ptasync import actors
from tests.directors.pn.networks import process

SEEDS = int(os.environ.get("PTASYNC_FUZZ_SEEDS", "40"))


def program(kind, salt, steps):
    """Yields (port,) to read and (port, token) to write. A read of an ended stream gives None."""
    state = salt
    for _ in range(steps):
        if kind == "source":
            state = (state * 7 + 3) % 101
            yield "xy"[state % 2], state
        elif kind == "reactive":
            if (a := (yield ("a",))) is None or (b := (yield ("b",))) is None:
                return
            state = (state + a + 2 * b) % 101
            yield "x", state
            if state % 3:
                yield "y", a
        else:
            if (token := (yield ("ab"[state % 5 < 2],))) is None:
                yield "x", state
                return
            state = (state * 3 + token) % 101
            for _ in range(state % 4):
                yield "xy"[token % 3 == 0], state


class Reactive(pt.Actor):
    a, b, x, y = pt.Input(), pt.Input(), pt.Output(), pt.Output()
    state: int
    left: int

    def fire(self):
        self.x.set(state := (self.state + self.a.value + 2 * self.b.value) % 101)
        if state % 3:
            self.y.set(self.a.value)

    def postfire(self):
        self.state, self.left = self.x.value, self.left - 1
        if not self.left:
            raise pt.EndOfStream


def network(rng):
    others = rng.choices(["source", "reactive", "router", "router"], k=rng.randint(1, 7))
    kinds = ["source", *others]
    nodes = [(kind, rng.randrange(101), rng.randint(1, 40)) for kind in kinds]
    links = {}
    for reader, kind in enumerate(kinds):
        for port in "" if kind == "source" else "ab":
            writer = rng.randrange(len(nodes) if rng.random() < 0.4 else reader)
            initial = rng.choices(range(9), k=rng.randint(0, 6 if writer >= reader else 1))
            links[reader, port] = (writer, rng.choice("xy")), initial
    return nodes, links


def evaluate(nodes, links):
    """One program at a time, on unbounded queues."""
    queues = {target: deque(initial) for target, (_, initial) in links.items()}
    streams = {(node, port): [] for node in range(len(nodes)) for port in "xy"}
    programs = [program(*node) for node in nodes]
    wants = [next(running) for running in programs]
    moved = True
    while moved:
        moved = False
        for node, want in enumerate(wants):
            if want is None:
                continue
            end, answer = (node, want[0]), None
            if len(want) == 2:
                streams[end].append(want[1])
                for target in (t for t, (source, _) in links.items() if source == end):
                    queues[target].append(want[1])
            elif queues[end]:
                answer = queues[end].popleft()
            elif wants[links[end][0][0]] is not None:
                continue
            moved = True
            try:
                wants[node] = programs[node].send(answer)
            except StopIteration:
                wants[node] = None
    return streams


def actor_for(node, rng):
    async def interpret(self):
        running, answer = program(*node), None
        while True:
            try:
                name, *token = running.send(answer)
            except StopIteration:
                return
            port = getattr(self, name)
            answer = await (port.send(*token) if token else anext(port, None))

    if node[0] == "reactive" and rng.random() < 0.7:
        return Reactive(node[1], node[2])
    return process(interpret, rng.random() < 0.5, "" if node[0] == "source" else "a b", "x y")


def execute(nodes, links, rng, backend):
    def director():
        return pt.PN(capacity=rng.choice([1, 1, 2, 64]), on_deadlock="stop")

    model, placed, sinks = pt.Composite("m", director()), {}, {}
    for number in rng.sample(range(len(nodes)), len(nodes)):
        actor = actor_for(nodes[number], rng)
        if rng.random() < 0.3:
            box = pt.Composite("box", director())
            box.add(actor)
            for name in "" if nodes[number][0] == "source" else "ab":
                box.connect(box.add_input(name), getattr(actor, name))
            for name in "xy":
                box.connect(getattr(actor, name), box.add_output(name))
            actor = box
        placed[number] = model.add(actor, f"n{rng.randrange(100)}_{number}")
        for name in "xy":
            sinks[number, name] = model.add(actors.Recorder())
            model.connect(getattr(actor, name), sinks[number, name].input)
    for (reader, port), ((writer, name), initial) in rng.sample(list(links.items()), len(links)):
        model.connect(getattr(placed[writer], name), getattr(placed[reader], port), None, initial)
    pt.run(model, backend=backend)
    return {end: sink.values for end, sink in sinks.items()}


@pytest.mark.parametrize("seed", range(SEEDS))
def test_streams_equal_those_of_a_sequential_evaluator(backend, seed):
    rng = random.Random(seed)
    nodes, links = network(rng)
    expected = evaluate(nodes, links)
    for _ in range(3):
        assert execute(nodes, links, rng, backend) == expected
