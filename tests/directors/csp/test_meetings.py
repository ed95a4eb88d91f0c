from collections import Counter

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from tests.directors.csp.networks import network, node

both_kinds = pytest.mark.parametrize("inline", [False, True], ids=["host", "inline"])


def sender(log, *tokens, delay=0):
    async def script(self):
        await pt.sleep(delay)
        for token in tokens:
            await self.output.send(token)
            log.append((self.name, pt.now()))

    return script


def reader(log, delay):
    async def script(self):
        await pt.sleep(delay)
        async for token in self.input[0]:
            log.append((self.name, pt.now(), token))

    return script


@both_kinds
@pytest.mark.parametrize("fork", [False, True], ids=["lanes", "fork"])
def test_a_writer_meets_all_its_readers_at_once(backend, inline, fork):
    log = []
    scripts = {"a": sender(log, 7), "b": reader(log, 1), "c": reader(log, 3)}
    model = network("" if fork else "ab ac", inline, **scripts)
    for name in "bc" if fork else "":
        model.connect(model["a"].output[0], model[name].input)
    assert pt.run(model, backend=backend).reason == "finished"
    assert sorted(log) == [("a", 3), ("b", 3, 7), ("c", 3, 7)]


def test_a_barrier_holds_more_writers_than_python_has_frames():
    log, model = [], pt.Composite("m", director=pt.CSP())
    barrier = model.add(actors.Barrier())
    for n in range(1100):
        writer = model.add(node(sender(log, n, delay=min(n, 2)), True), name=f"w{n}")
        model.connect(writer.output, barrier.input)
    pt.run(model)
    assert Counter(time for _, time in log) == {2: 1100}


@both_kinds
def test_a_pass_through_links_two_meetings(backend, inline):
    async def through(self):
        while True:
            await pt.meet(self.input[0], pt.offer(self.output, self.input[0]))

    log = []
    model = network("ab bc cd", inline, a=sender(log, 1), b=through, c=through, d=reader(log, 4))
    pt.run(model, backend=backend)
    assert sorted(log) == [("a", 4), ("d", 4, 1)]


def test_a_ring_of_pass_throughs_has_no_token():
    async def through(self):
        await pt.meet(self.input[0], pt.offer(self.output, self.input[0]))

    with pytest.raises(pt.DeadlockError):
        pt.run(network("ab ba", a=through, b=through))


@both_kinds
def test_two_choosers_agree_fairly_and_by_the_seed(backend, inline):
    def run(seed):
        log = {"a": [], "b": []}

        async def either(self):
            for _ in range(100):
                taken = await pt.choose(self.input, pt.offer(self.output, self.name))
                log[self.name].append(taken.value)

        pt.run(network("ab ba", inline, a=either, b=either), seed=seed, backend=backend)
        assert log["a"] == log["b"]
        return log["a"]

    assert 30 < run(1).count("a") < 70
    assert run(1) == run(1) != run(2)


def test_a_server_treats_waiting_and_returning_clients_alike():
    served = Counter()

    async def server(self):
        for _ in range(600):
            served[(await pt.choose(self.input)).value] += 1

    async def client(self):
        while True:
            await self.output.send(self.name)

    pt.run(network("as bs cs", True, a=client, b=client, c=client, s=server), seed=1)
    assert all(160 < served[name] < 240 for name in "abc")


@both_kinds
def test_guards_timeouts_first_and_ends(backend, inline):
    log = []

    async def chooser(self):
        assert await pt.choose(False, None) is None
        assert await pt.choose(self.input, timeout=1) is None
        taken = await pt.choose(False, self.input)
        log.append((pt.now(), taken.index, taken.port is self.input[0], taken.value))
        log.append(await (await pt.first(self.input)).receive())
        with pytest.raises(pt.EndOfStream):
            await pt.choose(self.input)
        log.append("ended")

    pt.run(network("ab", inline, a=sender([], 5, 6, delay=2), b=chooser), backend=backend)
    assert log == [(2, 1, True, 5), 6, "ended"]


@both_kinds
def test_real_deadlock_comes_after_time_and_names_the_waits(backend, inline):
    log = []
    scripts = {"a": sender(log, 1), "b": sender(log, 1, delay=9), "c": sender(log, 1)}
    with pytest.raises(pt.DeadlockError, match=r"time 9.0: 'a' waits for 'b' to receive on a\."):
        pt.run(network("ab ba ca", inline, **scripts), backend=backend)
    model = network("ab ba ca", inline, pt.CSP(on_deadlock="stop"), **scripts)
    result = pt.run(model, backend=backend)
    assert (result.reason, result.time, log) == ("deadlock", 9, [])


def test_a_process_that_awaits_the_loop_holds_up_no_meeting(backend):
    log = []

    async def waiter(self):
        log.append(event := anyio.Event())
        await event.wait()

    async def setter(self):
        await self.input[0].receive()
        log[0].set()

    model = network("bc", a=waiter, b=lambda self: self.output.send(1), c=setter)
    assert pt.run(model, backend=backend).reason == "finished"


def test_reactive_actors_and_initial_tokens_then_another_director(backend):
    model = pt.Composite("m", director=pt.CSP())
    add, sink = model.add(actors.Add()), model.add(actors.Recorder())
    model.connect(model.add(actors.Ramp()).output, add.input)
    model.connect(add.output, sink.input)
    scale = model.add(actors.Scale(1))
    model.connect(add.output, scale.input)
    model.connect(scale.output, add.input, initial=[0])
    for director in (pt.CSP(), pt.PN(), pt.CSP()):
        model.director = director
        pt.run(model, iterations=5, backend=backend)
        assert sink.values == [0, 1, 3, 6, 10]


@both_kinds
def test_iterations_limit_a_source_process(backend, inline):
    log = []
    model = network("ab", inline, a=sender([], *range(9)), b=reader(log, 0))
    assert pt.run(model, iterations=3, backend=backend).reason == "limit"
    assert [token for *_, token in log] == [0, 1, 2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: pt.choose(s.output), "pt.offer"),
        (lambda s: pt.meet(s.input, s.input), "only once"),
        (lambda s: pt.meet(), "at least one"),
        (lambda s: pt.meet(pt.Input()), "its own ports"),
        (lambda s: pt.meet(pt.offer(s.output, s.input[0])), "same meeting"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(pt.ActorError, match=message):
        pt.run(network("aa", a=call))


def test_choice_needs_the_director():
    with pytest.raises(pt.ActorError, match=r"needs the director pt.CSP"):
        pt.run(network("aa", director=pt.PN(), a=lambda s: pt.choose(s.input)))
