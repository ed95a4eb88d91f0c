from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from typing import ClassVar

import pytest

import ptasync as pt
from ptasync import Input as In
from ptasync import actors
from tests.kernel.models import line, outputs


class Sum(pt.Actor):
    input: pt.Input[int]
    output: pt.Output[int]
    total: int = 0
    seen: list[int] = []  # noqa: RUF012
    unit: ClassVar[str] = "m"

    def fire(self):
        self.output.set(self.total + self.input.value)

    def postfire(self):
        self.total += self.input.value
        self.seen.append(self.input.value)


def test_a_second_run_starts_afresh(backend):
    given = [0]
    adder = Sum(10, given)
    model, sink = line(actors.Iterate([1, 2]), adder)
    for _ in range(2):
        pt.run(model, backend=backend)
        assert (sink.values, adder.total, adder.seen) == ([11, 13], 13, [0, 1, 2])
    assert (given, Sum().seen, Sum.total) == ([0], [], 0)


@pytest.mark.parametrize("start", [100, 3])
def test_an_assignment_between_runs_holds_even_of_the_value_left(backend, start):
    adder = Sum()
    model, sink = line(actors.Iterate([1, 2]), adder)
    pt.run(model, backend=backend)
    adder.total = start
    pt.check(model)
    for _ in range(2):
        pt.run(model, backend=backend)
        assert sink.values == [start + 1, start + 3]


def test_a_check_or_a_refused_run_leaves_results_alone(backend):
    adder = Sum()
    model, sink = line(actors.Iterate([1, 2]), adder)
    pt.run(model, backend=backend)
    pt.check(model)
    assert (adder.total, adder.seen, sink.values) == (3, [1, 2], [1, 3])
    loose = model.add(actors.Discard())
    with pytest.raises(pt.ModelError):
        pt.run(model, backend=backend)
    assert (adder.total, sink.values) == (3, [1, 3])
    model.connect(adder.output, loose.input)
    pt.run(model, backend=backend)
    assert sink.values == [1, 3]


def test_factories_serve_every_run_and_shared_fields_keep_identity(backend):
    class Number(pt.Actor):
        output = pt.Output()
        log: list = field(metadata={"shared": True})
        counter: object = field(default_factory=itertools.count)
        nested: list = field(default_factory=lambda: [itertools.count(5)])
        table: dict = field(default_factory=dict)

        async def run(self):
            self.log.append(1)
            await self.output.send((next(self.counter), next(self.nested[0]), self.table.pop("k")))

    log = []
    number = Number(log)
    number.table["k"] = 7
    model, sink = line(number)
    for _ in range(2):
        pt.run(model, backend=backend)
        assert sink.values == [(0, 5, 7)]
    assert log == [1, 1]


def test_a_process_gets_the_callers_object_but_a_new_default(backend):
    @pt.process
    async def note(output: pt.Output[int], theirs: list, mine: list = []):  # noqa: B006
        theirs.append(1)
        mine.append(1)
        await output.send(len(mine))

    theirs = []
    model, sink = line(note(theirs))
    for _ in range(2):
        pt.run(model, backend=backend)
    assert (sink.values, theirs) == ([1], [1, 1])


def test_data_that_holds_itself_is_copied(backend):
    ring = []
    ring.append(ring)
    (copy,) = outputs(backend, actors.Const(ring), actors.Take(1))
    assert copy[0] is copy
    assert copy is not ring


class Text(pt.Actor):
    input: In[str]


class Quoted(pt.Actor):
    input: "pt.Input[str]"  # noqa: UP037


@pt.process
async def text(input: In[str]): ...


@pytest.mark.parametrize("reader", [Text, Quoted, text])
def test_postponed_annotations_give_ports_their_types(reader):
    model = pt.Composite("m", pt.PN())
    with pytest.raises(pt.ModelError, match=r"sum.output sends int, but \w+.input takes str"):
        model.chain(model.add(Sum()), model.add(reader()))


def test_an_own_init_needs_no_super_and_may_make_ports(backend):
    class Offset(Sum):
        def __init__(self, half):
            self.total = 2 * half
            self.spare = pt.Input[int](optional=True)

    offset = Offset(5)
    model, sink = line(actors.Iterate([1, 2]), offset)
    for _ in range(2):
        pt.run(model, backend=backend)
        assert sink.values == [11, 13]
    assert model["offset.spare"] is offset.spare


def test_dataclass_habits_work(backend):
    @dataclass
    class Decorated(Sum):
        total: int = 5

    class Doubled(Sum):
        def __post_init__(self):
            self.total *= 2

    model, sink = line(actors.Iterate([1]), Decorated(), Doubled(10))
    for _ in range(2):
        pt.run(model, backend=backend)
        assert sink.values == [26]


def test_inheritance_follows_the_method_resolution_order():
    class Spare:
        spare = pt.Output[int]()

    class High(Sum):
        total = 100

    class Plain(Sum): ...

    class Both(Spare, Plain, High): ...

    assert Both().total == 100
    assert Both().spare is not Both().spare


def test_a_field_called_name_is_not_the_actors_name(backend):
    class Greet(pt.Actor):
        output = pt.Output[str]()
        name: str

        async def run(self):
            await self.output.send(self.name)

    greet = Greet(name="world")
    model, sink = line(greet)
    assert "greet" in pt.run(model, backend=backend).snapshot.tasks
    assert (sink.values, greet.name, sink.name) == (["world"], "world", "recorder")


@pytest.mark.parametrize("name", ["fire", "lowlevel"])
def test_a_field_cannot_replace_what_every_actor_has(name):
    with pytest.raises(pt.ModelError, match=f"'{name}'.*another name"):
        type("Bad", (pt.Actor,), {"__annotations__": {name: int}})


def test_an_init_cannot_replace_what_every_actor_has():
    class Bad(pt.Actor):
        def __init__(self):
            self.lowlevel = "data.csv"

    with pytest.raises(pt.ModelError, match=r"'lowlevel'.*another name"):
        pt.Composite("m").add(Bad())
