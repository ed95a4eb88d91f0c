"""CSPDirector and RendezvousDirector, and their actors."""

import pytest

import ptasync as pt
from tests.moml.writing import composite, connect, director, entity, model, port, recorder, run

DOMAINS = {"csp": "CSP", "rendezvous": "Rendezvous"}
both = pytest.mark.parametrize("domain", DOMAINS)


def ramp(name, count=0, init=0):
    return entity(name, "actor.lib.Ramp", firingCountLimit=count, init=init)


def library(domain, kind, **parameters):
    return entity(kind.lower(), f"domains.{domain}.lib.{kind}", **parameters)


def one_token_only():
    """`stall.plus` takes two tokens, and then waits for good for a second `minus`."""
    stall = entity("stall", "actor.lib.AddSubtract")
    return "\n".join([stall, ramp("once", 1), connect("once.output", "stall.minus")])


@pytest.mark.parametrize(("domain", "seen"), [("csp", [0, 1, 2]), ("rendezvous", [0, 1])])
def test_a_fork_waits_for_a_reader_that_never_returns(tmp_path, backend, domain, seen):
    text = model(
        director(DOMAINS[domain]),
        ramp("ramp", 50),
        one_token_only(),
        recorder(),
        connect("ramp.output", "stall.plus", "out.input"),
    )
    assert run(tmp_path, text, backend)["out"].values == seen


@both
def test_a_deadlock_ends_the_model_normally(tmp_path, backend, domain):
    text = model(
        director(DOMAINS[domain]),
        ramp("ramp"),
        entity("add", "actor.lib.AddSubtract"),
        entity("scale", "actor.lib.Scale"),
        recorder(),
        connect("ramp.output", "add.plus"),
        connect("scale.output", "add.plus"),
        connect("add.output", "scale.input", "out.input"),
    )
    assert run(tmp_path, text, backend)["out"].values == []


@both
@pytest.mark.parametrize(("capacity", "taken"), [(1, 3), (4, 6), (-1, 20)])
def test_a_buffer_takes_no_more_than_its_capacity(tmp_path, backend, domain, capacity, taken):
    text = model(
        director(DOMAINS[domain]),
        ramp("ramp", 20),
        library(domain, "Buffer", capacity=capacity),
        one_token_only(),
        recorder(),
        connect("ramp.output", "buffer.input", "out.input"),
        connect("buffer.output", "stall.plus"),
    )
    # Under CSP the recorder also gets the token that the buffer refuses.
    seen = min(taken + (domain == "csp"), 20)
    assert run(tmp_path, text, backend)["out"].values == list(range(seen))


def test_the_csp_barrier_passes_its_tokens_on_and_repeats_the_last(tmp_path, backend):
    text = model(
        director("CSP"),
        ramp("a", 2),
        ramp("b", init=10),
        library("csp", "Barrier"),
        *(connect(f"{name}.output", "barrier.input") for name in "ab"),
        *(recorder(name) + connect("barrier.output", f"{name}.input") for name in "xyz"),
    )
    done = run(tmp_path, text, backend)
    assert [done[name].values for name in "xyz"] == [[0, 1], [10, 11], [10, 11]]


def test_the_rendezvous_barrier_keeps_its_writers_in_step(tmp_path, backend):
    text = model(
        director("Rendezvous"),
        ramp("a", 3),
        ramp("b", 50),
        library("rendezvous", "Barrier"),
        recorder(),
        connect("a.output", "barrier.input"),
        connect("b.output", "barrier.input", "out.input"),
    )
    assert run(tmp_path, text, backend)["out"].values == [0, 1, 2]


@both
def test_a_pool_grants_its_own_resources_first_in_the_common_type(tmp_path, backend, domain):
    text = model(
        director(DOMAINS[domain]),
        ramp("ramp", 2, init=0.5),
        library(domain, "ResourcePool", initialPool="{7, 8}"),
        recorder(),
        connect("ramp.output", "resourcepool.release"),
        connect("resourcepool.grant", "out.input"),
    )
    values = run(tmp_path, text, backend)["out"].values
    assert values == [7, 8, 0.5, 1.5] and {type(value) for value in values} == {float}


@both
def test_a_pool_takes_resources_back_when_nobody_wants_any(tmp_path, backend, domain):
    text = model(
        director(DOMAINS[domain]),
        ramp("ramp", 20),
        library(domain, "ResourcePool"),
        one_token_only(),
        recorder(),
        connect("ramp.output", "resourcepool.release", "out.input"),
        connect("resourcepool.grant", "stall.plus"),
    )
    assert run(tmp_path, text, backend)["out"].values == list(range(20))


@both
def test_a_merge_keeps_the_order_of_each_writer(tmp_path, backend, domain):
    text = model(
        director(DOMAINS[domain]),
        ramp("a", 3),
        ramp("b", 5, init=10),
        library(domain, "Merge"),
        recorder(),
        *(connect(f"{name}.output", "merge.input") for name in "ab"),
        connect("merge.output", "out.input"),
    )
    values = run(tmp_path, text, backend)["out"].values
    assert sorted(values, key=lambda value: value >= 10) == [0, 1, 2, 10, 11, 12, 13, 14]


def test_the_rendezvous_merge_holds_no_token(tmp_path, backend):
    text = model(
        director("Rendezvous"),
        ramp("ramp", 50),
        library("rendezvous", "Merge"),
        one_token_only(),
        recorder(),
        connect("ramp.output", "merge.input", "out.input"),
        connect("merge.output", "stall.plus"),
    )
    assert run(tmp_path, text, backend)["out"].values == [0, 1]


@both
def test_a_composite_with_another_director_is_one_process(tmp_path, backend, domain):
    inner = composite(
        "inner",
        director("SDF", iterations=3),
        port("in", "input"),
        port("out", "output"),
        entity("scale", "actor.lib.Scale", factor=2),
        connect("in", "scale.input"),
        connect("scale.output", "out"),
    )
    text = model(
        director(DOMAINS[domain]),
        ramp("ramp"),
        inner,
        recorder(),
        connect("ramp.output", "inner.in"),
        connect("inner.out", "out.input"),
    )
    assert run(tmp_path, text, backend)["out"].values == [0, 2, 4]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([director("CSP"), library("csp", "Buffer", capacity=0)], "capacity"),
        ([director("CSP"), library("csp", "ResourcePool", initialPool=3)], "must be an array"),
        ([director("CSP"), library("csp", "Barrier")], "at least one"),
        ([director("Rendezvous"), library("rendezvous", "Barrier")], "at least one"),
        ([director("PN"), library("rendezvous", "Merge")], "RendezvousDirector"),
    ],
)
def test_what_cannot_run_is_refused_with_its_place(tmp_path, parts, message):
    with pytest.raises(pt.ModelError, match=rf"model.xml:\d+: .*{message}"):
        run(tmp_path, model(*parts))


@both
@pytest.mark.parametrize("outer", ["SDF", "PN", "DE", "Rendezvous"])
def test_it_runs_inside_another_director(tmp_path, backend, domain, outer):
    inner = composite(
        "inner",
        director(DOMAINS[domain]),
        port("in", "input"),
        port("out", "output"),
        library(domain, "Buffer"),
        entity("scale", "actor.lib.Scale", factor=2),
        recorder("tap"),
        connect("in", "buffer.input"),
        connect("buffer.output", "scale.input", "tap.input"),
        connect("scale.output", "out"),
    )
    clock = entity("clock", "actor.lib.DiscreteClock") + connect("clock.output", "ramp.trigger")
    text = model(
        director(outer, **({"stopTime": 9} if outer == "DE" else {})),
        ramp("ramp", 3, init=1),
        clock if outer == "DE" else "",
        inner,
        recorder(),
        connect("ramp.output", "inner.in"),
        connect("inner.out", "out.input"),
    )
    out = run(tmp_path, text, backend)["out"]
    assert out.values == [2, 4, 6]
    assert out.times == ([0, 1, 2] if outer == "DE" else [0, 0, 0])


@both
def test_a_process_converts_what_it_takes_at_a_meeting(tmp_path, backend, domain):
    text = model(
        director(DOMAINS[domain]),
        ramp("ints", 2),
        ramp("doubles", 2, init=0.5),
        entity("merge", "actor.lib.OrderedMerge"),
        entity("out", "actor.lib.Recorder", port("input", "input", type="string")),
        connect("ints.output", "merge.inputA"),
        connect("doubles.output", "merge.inputB"),
        connect("merge.output", "out.input"),
    )
    assert run(tmp_path, text, backend)["out"].values == ["0.0", "0.5", "1.0"]
