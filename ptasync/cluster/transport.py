"""The workers of one run, as Ray actors."""

from __future__ import annotations

import codecs
import io
import logging
import os
import queue
import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic
from typing import Any, TypeAlias

import anyio.to_thread
import ray

from ptasync.cluster import local_ray
from ptasync.cluster.messages import Message
from ptasync.cluster.placement import DRIVER, Worker
from ptasync.cluster.worker import Assignment, WorkerPart, serve
from ptasync.kernel.errors import ModelError

_MOST_MESSAGES = 256  # waiting for the driver, beyond which a worker stands still
_LONG_WAIT_SECONDS = 20.0
_LOOK_SECONDS = 0.5  # between two looks for messages that could not be delivered
_DYING_SECONDS = 3.0


@dataclass
class Printed:
    stream: str
    text: str


@dataclass
class Unreachable:
    worker: int
    why: str


Delivery: TypeAlias = Message | Printed | Unreachable


class Sender:
    """Sends messages, and keeps their receipts: a run would wait for ever for one that is lost."""

    def __init__(self, actors: dict[int, Any]) -> None:
        self._actors = actors
        self._receipts: deque[tuple[Any, int]] = deque()
        self._check_at = 0.0

    def send(self, receiver: int, message: Message) -> None:
        self._receipts.append((self._actors[receiver].deliver.remote(message), receiver))

    def failures(self) -> list[Unreachable]:
        if not self._receipts or monotonic() < self._check_at:
            return []
        self._check_at = monotonic() + _LOOK_SECONDS
        receivers = dict(self._receipts.popleft() for _ in range(len(self._receipts)))
        answered, open_ = ray.wait(list(receivers), num_returns=len(receivers), timeout=0)
        self._receipts.extend((receipt, receivers[receipt]) for receipt in open_)
        failed = {}
        if _fault(answered) is not None:
            failed = {receivers[receipt]: why for receipt in answered if (why := _fault([receipt]))}
        return [Unreachable(*failure) for failure in failed.items()]


class _Forwarded(io.RawIOBase):
    """A worker's standard stream. Ray would label its lines, and lose the last of them."""

    def __init__(self, stream: str, post: Callable[[Printed], None]) -> None:
        self._stream, self._post = stream, post
        self._decode = codecs.getincrementaldecoder("utf-8")("replace").decode

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return 1 if self._stream == "stdout" else 2

    def write(self, data: Any) -> int:
        self._post(Printed(self._stream, self._decode(bytes(data))))
        return len(data)


class WorkerActor:
    """The Ray actor. Ray calls it in threads of its own, and the model runs in one more."""

    def __init__(self, folders: list[str], directory: str) -> None:
        sys.path += [path for path in folders if path not in sys.path and os.path.isdir(path)]
        with suppress(OSError):  # another machine may not have it
            os.chdir(directory)
        self._outbox: queue.Queue[Delivery] = queue.Queue(_MOST_MESSAGES)
        self._sender = Sender({})
        self._part: WorkerPart | None = None
        self._early: list[Message] = []
        self._opening = threading.Lock()
        self._streams: list[io.TextIOWrapper] = []

    def start(self, assignment: Assignment, peers: dict[int, Any]) -> str:
        """Return the address of its node."""
        self._sender = Sender(peers)
        for name in ("stdout", "stderr"):
            raw = io.BufferedWriter(_Forwarded(name, self._outbox.put))
            stream = io.TextIOWrapper(raw, "utf-8", "backslashreplace", line_buffering=True)
            self._streams.append(stream)
            setattr(sys, name, stream)
        threading.Thread(
            target=serve, args=(assignment, self._post, self._open), daemon=True
        ).start()
        return str(ray.util.get_node_ip_address())

    def deliver(self, message: Message) -> None:
        with self._opening:
            if self._part is None:
                self._early.append(message)
                return
        self._part.arrive(message)

    def collect(self) -> list[Delivery]:
        """Wait for news for the driver, which is no Ray actor and cannot be called."""
        news: list[Delivery] = [*self._sender.failures()]
        with suppress(queue.Empty):
            news.append(self._outbox.get(timeout=_LOOK_SECONDS))
            while len(news) < _MOST_MESSAGES:
                news.append(self._outbox.get_nowait())
        return news

    def _open(self, part: WorkerPart) -> None:
        with self._opening:
            self._part = part
        while self._early:
            part.arrive(self._early.pop())

    def _post(self, receiver: int, message: Message) -> None:
        if receiver != DRIVER:
            self._sender.send(receiver, message)
            return
        if message.items and message.items[-1][0] == "over":
            for stream in self._streams:
                with suppress(ValueError):  # an actor has closed it
                    stream.flush()
        self._outbox.put(message)


class RayTransport:
    """`arrive` and `lose` are called from a thread."""

    def __init__(
        self,
        address: str | None,
        arrive: Callable[[Message], None],
        lose: Callable[[int, str], None],
    ) -> None:
        self._address, self._arrive, self._lose = address, arrive, lose
        self._actors: dict[int, Any] = {}
        self._sender = Sender(self._actors)
        self._collector: threading.Thread | None = None
        self._closed = threading.Event()
        self._lock = threading.Lock()

    async def launch(self, assignments: Sequence[tuple[Worker, Assignment]]) -> None:
        await anyio.to_thread.run_sync(self._launch, assignments, abandon_on_cancel=True)

    def _launch(self, assignments: Sequence[tuple[Worker, Assignment]]) -> None:
        if local_ray.connect(self._address):
            _refuse_what_cannot_fit([worker for worker, _ in assignments])
        kind: Any = ray.remote(WorkerActor)
        folders = [os.path.abspath(path) for path in sys.path]
        with self._lock:
            if self._closed.is_set():
                return
            for worker, _ in assignments:
                options = {"max_concurrency": 4, "scheduling_strategy": "SPREAD", **worker.options}
                self._actors[worker.number] = kind.options(**options).remote(folders, os.getcwd())
            starts = {
                self._actors[w.number].start.remote(a, self._actors): w for w, a in assignments
            }
            self._collector = threading.Thread(
                target=self._collect, args=(starts,), name="ptasync workers", daemon=True
            )
            self._collector.start()

    def send(self, receiver: int, message: Message) -> None:
        try:
            self._sender.send(receiver, message)
        except Exception as error:
            self._lose(receiver, _reason(error))

    def _collect(self, calls: dict[Any, Worker]) -> None:
        """It ends when every worker is dead, which is how `close` knows."""
        starting, warn_at = set(calls), monotonic() + _LONG_WAIT_SECONDS
        while calls:
            if starting and monotonic() > warn_at and not self._closed.is_set():
                warn_at = float("inf")
                logging.getLogger("ptasync").warning(
                    "still waiting for Ray to find room for the workers %s.",
                    ", ".join(sorted(repr(calls[call].name) for call in starting)),
                )
            try:
                local_ray.require_connection()
                self._hear(self._sender.failures())
                answered = ray.wait(list(calls), timeout=_LOOK_SECONDS)[0]
            except Exception as error:  # Ray itself has gone
                self._hear([Unreachable(w.number, _reason(error)) for w in calls.values()])
                return
            for call in answered:
                worker = calls.pop(call)
                try:
                    if call in starting:
                        worker.node = ray.get(call)
                    else:
                        self._hear(ray.get(call))
                    calls[self._actors[worker.number].collect.remote()] = worker
                except Exception as error:
                    self._hear([Unreachable(worker.number, _reason(error))])
                starting.discard(call)

    def _hear(self, news: Sequence[Delivery]) -> None:
        for item in () if self._closed.is_set() else news:
            if isinstance(item, Message):
                self._arrive(item)
            elif isinstance(item, Unreachable):
                self._lose(item.worker, item.why)
            else:
                with suppress(OSError, ValueError):  # nobody reads it any more
                    print(item.text, end="", file=getattr(sys, item.stream), flush=True)

    async def close(self) -> None:
        await anyio.to_thread.run_sync(self._close)

    def _close(self) -> None:
        with self._lock:
            self._closed.set()
        for host in self._actors.values():
            with suppress(Exception):
                local_ray.require_connection()
                ray.kill(host)
        if self._collector is not None:
            self._collector.join(_DYING_SECONDS)


def _fault(calls: list[Any]) -> str | None:
    try:
        ray.get(calls)
    except Exception as error:
        return _reason(error)
    return None


def _reason(error: Exception) -> str:
    """The last line of Ray's message is the one that says why."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    return lines[-1][:300] if lines else type(error).__name__


def _refuse_what_cannot_fit(workers: Sequence[Worker]) -> None:
    """A cluster may grow to make room. A local Ray would only wait for ever."""
    names = {"num_cpus": "CPU", "num_gpus": "GPU", "memory": "memory"}
    left: dict[str, float] = dict(ray.cluster_resources())
    for worker in workers:
        wanted = {names[k]: v for k, v in worker.options.items() if k in names}
        for name, amount in (wanted | worker.options["resources"]).items():
            if amount > left.get(name, 0):
                raise ModelError(
                    f"the worker {worker.name!r} asks for {amount:g} of {name}, but this machine "
                    f"has {left.get(name, 0):g} left. Ask for less, or use a cluster."
                )
            left[name] = left.get(name, 0) - amount
