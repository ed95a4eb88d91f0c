import random
from datetime import date, datetime, timedelta
from decimal import Decimal
from operator import itemgetter

import anyio
import pytest

import ptasync as pt
from ptasync import actors

first, second = itemgetter(0), itemgetter(1)


@pytest.fixture(params=[pt.PN(capacity=2), pt.DE()], ids=["PN", "DE"])
def director(request):
    return request.param


@pt.process(inline=True)
async def timed(output: pt.Output, events, end=0):
    for time, token in events:
        if time > pt.now():
            await pt.sleep(time - pt.now())
        await output.send(token)
    await pt.sleep(max(end - pt.now(), 0))


@pytest.fixture
def feed(director, backend):
    """Send (time, token) events to an actor's inputs, and return a recorder for each output."""

    def run(actor, end=0, **inputs):
        model, sinks = pt.Composite("m", director), {}
        model.add(actor)
        for name, port in actor.lowlevel.ports.items():
            if isinstance(port, pt.Input):
                model.connect(model.add(timed(list(inputs[name]), end)).output, port)
            else:
                sinks[name] = model.add(actors.Recorder())
                model.connect(port, sinks[name].input)
        assert pt.run(model, backend=backend).reason == "finished"
        return sinks

    return run


def at_once(tokens):
    return [(0, token) for token in tokens]


def events(sink):
    return list(zip(sink.times, sink.values, strict=True))


def words(sink):
    return ["".join(window.items) + "?" * window.partial for window in sink.values]


@pytest.mark.parametrize(
    ("size", "step", "expected"),
    [
        (3, None, "abc def g?"),
        (3, 1, "abc bcd cde def efg"),
        (4, 2, "abcd cdef efg?"),
        (2, 3, "ab de g?"),
    ],
)
def test_count_windows(feed, size, step, expected):
    sinks = feed(actors.CountWindow(size, step), input=at_once("abcdefg"))
    assert words(sinks["output"]) == expected.split()


def test_count_windows_keep_keys_apart_and_keep_to_their_limit(feed):
    sinks = feed(actors.CountWindow(2, key=str.lower, capacity=2), input=at_once("abAcdC"))
    assert words(sinks["output"]) == ["aA", "b?", "cC", "d?"]


def test_windows_in_model_time_leave_when_they_end(feed):
    sink = feed(actors.TimeWindow(2), input=[(0, "a"), (1, "b"), (2, "c"), (7, "d")])["output"]
    assert words(sink) == ["ab", "c", "d?"]
    assert sink.times == [2, 4, 7]
    assert [(w.start, w.end) for w in sink.values] == [(0, 2), (2, 4), (6, 8)]


def test_sliding_windows_agree_with_their_definition_despite_disorder(feed):
    rng = random.Random(1)
    tokens = [(n / 4 + rng.randrange(8) / 4, rng.choice("xy")) for n in range(80)]
    actor = actors.TimeWindow(3, 1, key=second, time=first, lateness=2)
    sinks = feed(actor, input=at_once(tokens))
    expected = {
        (key, start): tuple(t for t in tokens if t[1] == key and start <= t[0] < start + 3)
        for key in "xy"
        for start in range(-3, 25)
    }
    found = {(w.key, w.start): w.items for w in sinks["output"].values}
    assert found == {place: items for place, items in expected.items() if items}
    assert len(found) == len(sinks["output"].values)
    assert (sinks["late"].values, actor.held) == ([], 0)


def test_late_tokens_are_sent_aside_and_counted(feed):
    times = [datetime(2024, 1, 1, 0, minute) for minute in (1, 11, 2, 16, 3)]
    actor = actors.TimeWindow(600, time=lambda token: token, lateness=300)
    sinks = feed(actor, input=at_once(times))
    assert [[t.minute for t in w.items] for w in sinks["output"].values] == [[1, 2], [11, 16]]
    assert (sinks["late"].values, actor.late_tokens) == ([times[-1]], 1)


@pytest.mark.parametrize(
    "stamp", [lambda day: date(1970, 1, day), lambda day: Decimal(day - 1) * 86400]
)
def test_dates_and_decimals_are_times(feed, stamp):
    sinks = feed(actors.TimeWindow(2 * 86400, time=stamp), input=at_once([1, 2, 3, 6]))
    assert [list(w.items) for w in sinks["output"].values] == [[1, 2], [3], [6]]


def test_a_window_too_large_leaves_in_parts(feed):
    assert words(feed(actors.TimeWindow(9, capacity=2), input=at_once("abcde"))["output"]) == [
        "abc?",
        "de?",
    ]


def test_sessions_end_after_a_gap_or_at_their_size(feed):
    stream = [(0, "a"), (1, "b"), (3, "c"), (4, "d"), (5, "e"), (6, "f")]
    sink = feed(actors.SessionWindow(2, size=3), input=stream, end=20)["output"]
    assert (words(sink), sink.times) == (["ab", "cde", "f"], [3, 5, 8])


def test_a_token_out_of_order_joins_two_sessions(feed):
    sinks = feed(actors.SessionWindow(3, time=float, lateness=5), input=at_once([0, 4, 2, 20, 1]))
    assert [(w.start, w.end, w.items) for w in sinks["output"].values] == [
        (0, 7, (0, 2, 4)),
        (20, 23, (20,)),
    ]
    assert sinks["late"].values == [1]


def test_full_sessions_leave_nothing_behind():
    model, actor, sizes = pt.Composite("m", pt.PN()), actors.SessionWindow(1, size=1), []
    probe = actors.Map(lambda _: sizes.append(len(actor.ends) + len(actor.by_key)))
    model.chain(*map(model.add, [actors.Iterate(range(500)), actor, probe]))
    pt.run(model)
    assert len(sizes) == 500
    assert max(sizes) < 70


def test_chunks_leave_when_full_or_old_or_last(feed):
    sink = feed(actors.Chunk(3, timeout=2), input=[*at_once("abcd"), (1, "e"), (2, "f")])["output"]
    assert events(sink) == [(0, tuple("abc")), (2, tuple("de")), (2, ("f",))]


@pytest.mark.parametrize(
    ("excess", "expected"),
    [
        ("wait", [(0, "a"), (2, "b"), (4, "c"), (6, "d")]),
        ("drop", [(0, "a"), (3, "d")]),
        ("latest", [(0, "a"), (2, "c"), (4, "d")]),
    ],
)
def test_throttle(feed, excess, expected):
    actor = actors.Throttle(2, excess=excess)
    assert events(feed(actor, input=[(0, "a"), (0, "b"), (1, "c"), (3, "d")])["output"]) == expected
    assert actor.dropped == 4 - len(expected)


def test_debounce_waits_for_quiet_in_each_key(feed):
    stream = [(0, "a"), (0, "b"), (1, "A"), (5, "c")]
    sink = feed(actors.Debounce(2, key=str.lower), input=stream)["output"]
    assert events(sink) == [(2, "b"), (3, "A"), (5, "c")]


def remember(seen, token):
    seen.append(token)
    return seen, len(seen)


def test_keyed_state_forgets_idle_and_surplus_keys(feed):
    actor = actors.KeyedState(remember, str.lower, [], idle=5, capacity=2)
    sinks = feed(actor, input=[*at_once("abAc"), (1, "c"), (5, "a")])
    assert sinks["output"].values == [1, 1, 2, 1, 2, 1]
    assert events(sinks["expired"]) == [
        (0, ("b", ["b"])),
        (5, ("a", ["a", "A"])),
        (5, ("c", ["c", "c"])),
        (5, ("a", ["a"])),
    ]


def test_join_pairs_by_key_and_accounts_for_the_rest(feed):
    actor = actors.Join(first, right_key=str.lower, within=3)
    left = [(0, "a1"), (0, "a2"), (0, "b1"), (6, "c1")]
    sinks = feed(actor, left=left, right=[(1, "A"), (2, "A"), (4, "B"), (5, "C")])
    assert sinks["output"].values == [("a1", "A"), ("a2", "A"), ("c1", "C")]
    assert events(sinks["unmatched"]) == [(3, ("left", "b1")), (6, ("right", "B"))]
    assert (actor.unmatched_tokens, actor.by_key) == (2, {})


def test_a_skipped_token_leaves_the_window_as_it_was(feed):
    actor = actors.TimeWindow(10, time=float)
    pt.supervise(actor, "skip")
    sinks = feed(actor, input=at_once(["1", "x", "nan", "2", "11"]))
    assert words(sinks["output"]) == ["12", "11?"]
    assert [letter.token for letter in sinks["dead_letters"].values] == ["x", "nan"]


def test_concurrent_calls_overlap_up_to_the_limit_and_keep_order(backend):
    active, peak, done = set(), [], {}

    async def call(n):  # in each three, the last call finishes first
        active.add(n)
        peak.append(len(active))
        if n % 3 != 2:
            await done.setdefault(n + 1, anyio.Event()).wait()
        done.setdefault(n, anyio.Event()).set()
        active.remove(n)
        return -n

    model, sink = pt.Composite("m", pt.PN(capacity=1)), actors.Recorder()
    model.chain(
        *map(
            model.add, [actors.Iterate(range(30)), actors.ConcurrentMap(call, concurrency=3), sink]
        )
    )
    pt.run(model, backend=backend)
    assert (sink.values, max(peak)) == ([-n for n in range(30)], 3)


async def parse(text):
    await anyio.lowlevel.checkpoint()
    return int(text)


@pytest.mark.parametrize("policy", ["skip", "restart"])
def test_a_failed_call_takes_its_turn(feed, policy):
    actor = actors.ConcurrentMap(parse, concurrency=4)
    pt.supervise(actor, policy)
    sinks = feed(actor, input=[*at_once("12x34"), (2, "5")])
    assert sinks["output"].values == [1, 2, 3, 4, 5]
    assert sinks["output"].times[-1] == 2
    assert [letter.token for letter in sinks["dead_letters"].values] == ["x"]


def test_a_failed_call_names_its_own_token(feed):
    with pytest.raises(pt.ActorError, match="input = 'x'"):
        feed(actors.ConcurrentMap(parse), input=at_once("1x345"))


@pytest.mark.parametrize(
    ("actor", "message"),
    [
        (actors.CountWindow(0), "size must be"),
        (actors.TimeWindow(-1), "length must be"),
        (actors.TimeWindow(1, lateness=1), "Give time="),
        (actors.TimeWindow(1e6, 1), "Raise step"),
        (actors.SessionWindow(1, key="id"), "key must be a plain function"),
        (actors.Throttle(1, excess="queue"), "excess is"),
    ],
)
def test_bad_parameters_are_refused(actor, message):
    model = pt.Composite("m", pt.PN())
    model.chain(model.add(actors.Ramp()), model.add(actor))
    with pytest.raises(pt.ModelError, match=message):
        pt.check(model)


def test_calls_that_do_not_hold_time_overlap_across_instants(feed):
    begun = {}

    async def call(n):  # the first can end only once the last, two seconds later, has begun
        begun.setdefault(n, anyio.Event()).set()
        with anyio.fail_after(10):
            await begun.setdefault(2, anyio.Event()).wait()
        return n

    sinks = feed(actors.ConcurrentMap(call, hold_time=False), input=[(0, 0), (1, 1), (2, 2)])
    assert events(sinks["output"]) == [(2, 0), (2, 1), (2, 2)]


async def test_a_drain_flushes_open_windows(director):
    model, inlet, sink = pt.Composite("m", director), pt.io.Inlet(), actors.Recorder()
    model.chain(*map(model.add, [inlet, window := actors.CountWindow(10), sink]))
    with anyio.fail_after(10):
        async with pt.start(model) as run:
            for letter in "abc":
                await inlet.send(letter)
            while window.held < 3:
                await anyio.sleep(0.001)
            run.stop(drain=True)
            await run.wait()
    assert words(sink) == ["abc?"]


@pytest.mark.parametrize("kind", [actors.TimeWindow, actors.SessionWindow])
def test_with_a_watermark_per_key_one_sender_makes_no_other_late(feed, kind):
    options = {"key": lambda token: token[0], "time": lambda token: int(token[1])}
    window = kind(timedelta(seconds=2), watermark="per_key", **options)
    sinks = feed(window, input=at_once(["a0", "a1", "a8", "b0", "b1", "b5", "b0"]))
    assert words(sinks["output"]) == ["a0a1", "b0b1", "b5?", "a8?"]
    assert sinks["late"].values == ["b0"]
