"""Long-lived models: pacing, memory and latency. None of these is a ratio of processor times."""

import asyncio
import resource
import socket
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import ptasync as pt
from ptasync import actors

DIRECTORS = {"PN": pt.PN, "DE": pt.DE}


def comparisons():
    return []


def notes():
    return [pacing(), latency(), memory()]


def chain(director, *parts):
    model = pt.Composite("m", director=director)
    model.chain(*map(model.add, parts))
    return model


def pacing(seconds=3):
    late = []
    note = actors.Map(lambda _: late.append(time.monotonic() - pt.now()))
    pt.run(chain(pt.DE(), actors.Clock(0.001), note), until=seconds, realtime=True)
    first, last = statistics.median(late[:500]), statistics.median(late[-500:])
    worst = statistics.quantiles(late, n=100)[98] - min(late)
    return (
        f"Pacing at 1 kHz: after {len(late)} ticks the drift is {(last - first) * 1e3:+.3f} ms. "
        f"99% of the ticks are within {worst * 1e3:.1f} ms of the most punctual."
    )


@contextmanager
def child(*arguments):
    command = [sys.executable, "-m", "tests.benchmarks.live", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout
        finally:
            process.kill()


def memory():
    with child("memory") as output:
        early, late = map(int, output.read().split())
    return (
        f"Peak memory after ten million outside tokens is {late / early - 1:+.1%} on that "
        "after one million (goal: within 5%)."
    )


def print_memory():
    @pt.process(outside=True)
    async def source(output: pt.Output):
        for n in range(1, 10_000_001):
            await output.send(n)
            if n in (1_000_000, 10_000_000):
                print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)

    pt.run(chain(pt.PN(), source(), actors.Scale(2), actors.Discard()))


def latency(rounds=20, each=200):
    """The servers take turns, so that other programs on the machine disturb them alike."""
    kinds = ["asyncio", "PN", "PN realtime", "DE realtime"]
    times = {kind: [] for kind in kinds}
    with ExitStack() as stack:
        outputs = {kind: stack.enter_context(child("serve", *kind.split())) for kind in kinds}
        peers = {}
        for kind, output in outputs.items():
            address = "127.0.0.1", int(output.readline())
            peers[kind] = stack.enter_context(socket.create_connection(address, timeout=10))
            peers[kind].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for _ in range(rounds + 1):
            for kind, peer in peers.items():
                times[kind] += [round_trip(peer) for _ in range(each)]
    cuts = {kind: statistics.quantiles(found[each:], n=100) for kind, found in times.items()}
    figures = [
        f"{kind} {cut[49] * 1e6:.0f} and {cut[98] * 1e6:.0f} µs "
        f"({cut[98] / cuts['asyncio'][98]:.2f}x)"
        for kind, cut in cuts.items()
    ]
    return (
        "TCP in to TCP out through five actors, against a plain asyncio relay. Median and 99th "
        f"percentile (goal: 2x): {'; '.join(figures)}."
    )


def round_trip(peer):
    time.sleep(0.0002)  # each line finds the server idle, as a reading from a sensor would
    began = time.perf_counter()
    peer.sendall(b"reading\n")
    reply = peer.recv(64)
    took = time.perf_counter() - began
    assert reply == b"READING\n"
    return took


STAGES = [str.strip, str.lower, str.title, str.swapcase, str.upper]


async def serve_plainly():
    async def relay(reader, writer):
        async for line in reader:
            text = line.decode()
            for stage in STAGES:
                text = stage(text)
            writer.write(text.encode() + b"\n")
            await writer.drain()

    server = await asyncio.start_server(relay, "127.0.0.1", 0)
    print(server.sockets[0].getsockname()[1], flush=True)
    await server.serve_forever()


async def serve(kind, realtime=""):
    server, stages = pt.io.TcpServer(port=0), [actors.Map(stage) for stage in STAGES]
    model = chain(DIRECTORS[kind](), server, *stages)
    model.connect(stages[-1].output, server.input)
    async with pt.start(model, realtime=bool(realtime)) as run:
        print(await server.listening(), flush=True)
        await run.wait()


if __name__ == "__main__":
    if sys.argv[1] == "memory":
        print_memory()
    else:
        asyncio.run(serve_plainly() if sys.argv[2] == "asyncio" else serve(*sys.argv[2:]))
