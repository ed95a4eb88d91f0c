"""Real signals to real processes. One interpreter forks them all, since starting one is slow."""

import json
import signal
import subprocess
import sys
import threading
import time

import pytest

import ptasync as pt
from ptasync import actors
from ptasync.runtime import signals
from ptasync.runtime.checkpoint import checkpointer

PROGRAM = """
import asyncio, itertools, os, sys, time
import anyio, trio
import ptasync as pt
from ptasync import actors

def ready():
    os.write(tell, b"!")

def items(then):
    try:
        yield 0
        ready()
        for number in itertools.count():
            then()
            yield number
    finally:
        log.write("finally ")

async def pump(output: pt.Output[int], idle: bool):
    try:
        ready()
        while True:
            await (anyio.sleep_forever() if idle else output.send(0))
    finally:
        log.write("finally ")

class Sink(pt.Actor):
    input = pt.Input()
    def wrapup(self):
        log.write("wrapup")

def block(token):
    ready()
    time.sleep(600)

def spin(token):
    ready()
    while True:
        pass

@pt.process
async def blocking_host(output: pt.Output[int]):
    try:
        block(0)
    finally:
        log.write("finally ")

def endless():
    try:
        yield from itertools.count()
    finally:
        log.write("finally ")

STAGES = {
    "busy inline": lambda: [pt.process(inline=True)(pump)(False)],
    "busy host": lambda: [pt.process(pump)(False)],
    "busy reactive": lambda: [actors.Iterate(items(int)), actors.Scale(2)],
    "idle": lambda: [pt.process(pump)(True)],
    "nested": lambda: [pt.process(pump)(True)],
    "slow": lambda: [actors.Iterate(items(lambda: time.sleep(0.1)))],
    "blocked source": lambda: [actors.Iterate(items(lambda: time.sleep(600)))],
    "blocked host": lambda: [blocking_host()],
    "spinning": lambda: [actors.Iterate(endless()), actors.Map(spin)],
    "thread": lambda: [actors.Iterate(endless()), actors.Map(block, thread=True)],
}

if os.environ.get("PTASYNC_TEST_UVLOOP"):
    import uvloop
    asyncio.events.new_event_loop = asyncio.new_event_loop = uvloop.new_event_loop

import json, signal
folder, cases = sys.argv[1], json.loads(sys.argv[2])
anyio.run(anyio.sleep, 0), anyio.run(anyio.sleep, 0, backend="trio")
children = []
for index, (kind, backend, number) in enumerate(cases):
    hear, tell = os.pipe()
    if not (pid := os.fork()):
        signal.alarm(30)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        os.dup2(os.open(f"{folder}/{index}.err", os.O_WRONLY | os.O_CREAT), 2)
        log = open(f"{folder}/{index}.log", "w")
        model = pt.Composite("m", pt.PN())
        model.chain(*map(model.add, [*STAGES[kind](), Sink()]))
        async def cell():
            try:
                pt.run(model, backend=backend)
            except KeyboardInterrupt:
                sys.exit(130)
        with log:
            asyncio.run(cell()) if kind == "nested" else pt.run(model, backend=backend)
        sys.exit(0)
    os.close(tell)
    os.read(hear, 1)
    os.kill(pid, number)
    children.append(pid)
print([os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) for pid in children])
"""
KINDS = ["busy inline", "busy host", "busy reactive", "idle", "nested", "slow"]
KINDS += ["blocked source", "blocked host", "spinning", "thread"]
CASES = [
    (kind, backend, number)
    for kind in KINDS
    for backend in ("asyncio", "trio")
    for number in (signal.SIGINT, signal.SIGTERM)
]


@pytest.fixture(scope="module")
def ended(tmp_path_factory):
    folder = tmp_path_factory.mktemp("signals")
    command = [sys.executable, "-c", PROGRAM, str(folder), json.dumps(CASES)]
    return folder, json.loads(subprocess.check_output(command, timeout=300))


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork and POSIX signals")
@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case[0]}-{case[1]}-{case[2].name}")
def test_a_signal_cleans_up_once_and_exits_quietly(ended, case):
    (folder, statuses), index = ended, CASES.index(case)
    assert (folder / f"{index}.err").read_text() == ""
    assert (folder / f"{index}.log").read_text() == "finally wrapup"
    assert statuses[index] == 128 + case[2]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_signal_that_interrupts_no_poll_still_wakes_an_idle_run(backend):
    over, waited = threading.Event(), []

    def take_the_signal(token):
        time.sleep(0.2)  # for the loop to have nothing left to do
        signal.pthread_kill(threading.get_ident(), signal.SIGINT)
        waited.append(not over.wait(20))

    model = pt.Composite("m", pt.PN())
    model.chain(actors.Iterate([1]), actors.Map(take_the_signal, thread=True))
    with pytest.raises(KeyboardInterrupt):
        pt.run(model, backend=backend)
    over.set()
    assert True not in waited


def signalled_while_blocked(seconds, at=1):
    """Ctrl-C comes at token 1, and the actor blocks the event loop at token `at`."""

    def slow(token):
        if token == 1:
            signal.raise_signal(signal.SIGINT)
        if token == at:
            time.sleep(seconds)
        return token

    model = pt.Composite("m", pt.PN())
    sink = model.add(actors.Recorder())
    model.chain(actors.Iterate(range(8)), model.add(actors.Map(slow), name="slow"), sink)
    return model, sink


@pytest.fixture
def _impatient(monkeypatch):
    monkeypatch.setattr(signals, "_BLOCKED_SECONDS", 0.01)


@pytest.mark.usefixtures("_impatient")
def test_a_drain_waits_for_an_actor_that_blocks(backend):
    model, sink = signalled_while_blocked(0.1)
    with pytest.raises(KeyboardInterrupt):
        pt.run(model, drain=60, backend=backend, fuse=False)
    assert sink.values == list(range(8))


@pytest.mark.usefixtures("_impatient")
@pytest.mark.parametrize("at", [1, 7])
def test_an_actor_that_blocks_does_not_outlast_a_drain(at, backend, caplog):
    model, sink = signalled_while_blocked(600, at)
    with pytest.raises(KeyboardInterrupt):
        pt.run(model, drain=0.1, backend=backend, fuse=False)
    assert at not in sink.values
    assert caplog.text.count("the drain took over 0.1 s") == 1


@pytest.mark.usefixtures("_impatient")
def test_the_last_save_waits_for_an_actor_that_blocks(backend, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        pt.run(signalled_while_blocked(0.1)[0], checkpoint=tmp_path, backend=backend)
    model, sink = signalled_while_blocked(0)
    model["slow"].f = lambda token: -token
    pt.run(model, checkpoint=tmp_path, backend=backend)
    assert sink.values[:2] == [0, 1] and list(map(abs, sink.values)) == list(range(8))


@pytest.mark.usefixtures("_impatient")
def test_a_save_that_an_actor_blocks_for_good_fails_the_run(backend, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpointer, "PATIENCE_SECONDS", 0.05)
    with pytest.raises(pt.CheckpointError, match="'slow' held up the stop"):
        pt.run(signalled_while_blocked(600)[0], checkpoint=tmp_path, backend=backend)


@pytest.mark.usefixtures("_impatient")
@pytest.mark.parametrize("fuse", [True, False])
def test_a_replay_stops_where_a_signal_broke_into_an_actor(fuse, backend, tmp_path):
    model, live = signalled_while_blocked(600)
    with pytest.raises(KeyboardInterrupt):
        pt.run(model, record_inputs=tmp_path / "r", backend=backend, fuse=fuse)
    model, again = signalled_while_blocked(0)
    model["slow"].f = lambda token: token
    assert pt.run(model, replay=tmp_path / "r", backend=backend).reason == "stopped"
    assert again.values == live.values
