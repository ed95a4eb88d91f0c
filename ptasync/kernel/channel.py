"""The bounded channel that joins one writer to one reader: a queue, unless a director says."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from copy import deepcopy
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from numpy import ndarray

from ptasync.kernel.errors import EndOfStream

if TYPE_CHECKING:
    from ptasync.kernel.fiber import Fiber
    from ptasync.kernel.port import Input, Output

Drop: TypeAlias = Literal["oldest", "newest"]

NO_TOKEN: Any = object()
"""Stands where a token might, since None is a token like any other."""

_SAVED = ("abandoned", "capacity", "dropped", "ended", "exhausted", "high_water", "sent")


def read_only(token: Any) -> Any:
    """Return a view of an array that readers cannot change. Other tokens pass as they are."""
    if isinstance(token, ndarray) and token.flags.writeable:
        token = token.view()
        token.flags.writeable = False
    return token


class Channel:
    """One connection, as a queue that keeps its tokens in `buffer`.

    A queue that may `drop` is never `full`: it makes room by losing a token. A director with
    another policy names a subclass as its `channel_type`, and overrides `put`, or `send` and
    `receive`, which is what a process's ports then call.
    """

    __slots__ = (
        "abandoned",
        "buffer",
        "capacity",
        "copies",
        "drop",
        "dropped",
        "ended",
        "exhausted",
        "high_water",
        "initial",
        "requested_capacity",
        "sent",
        "shed",
        "source",
        "target",
        "waiting_reader",
        "waiting_writer",
    )

    synchronous = False
    """Whether a token passes only while both ends wait for it. Ports then leave all to it."""

    def __init__(
        self,
        source: Output[Any],
        target: Input[Any],
        capacity: int | None = None,
        initial: tuple[Any, ...] = (),
        copies: bool = False,
        drop: Drop | None = None,
    ) -> None:
        self.source = source
        self.target = target
        self.requested_capacity = capacity
        self.capacity = capacity or 1
        self.initial = initial
        self.copies = copies
        self.drop = drop
        self.buffer: deque[Any] = deque()
        # Decides what is lost from this connection's queue, wherever that is kept.
        self.shed: Callable[[Channel, deque[Any], int], None] = shed_surplus
        self.sent = 0
        self.dropped = 0
        self.high_water = 0
        self.ended = False  # the writer has finished
        self.exhausted = False  # and the reader has seen that
        self.abandoned = False  # the reader has finished
        self.waiting_reader: Fiber | None = None  # who to wake when a token comes
        self.waiting_writer: Fiber | None = None  # who to wake when room comes

    @property
    def name(self) -> str:
        return f"{self.source.full_name} -> {self.target.full_name}"

    @property
    def full(self) -> bool:
        return len(self.buffer) >= self.capacity and self.drop is None

    @property
    def size(self) -> int:
        """The tokens that its reader has still to take."""
        return len(self.buffer)

    def reset(self, capacity: int) -> None:
        """Become an open queue that holds the initial tokens, with room for at least those."""
        initial = (*self.initial, *self.source.initial)
        self.buffer.clear()
        self.buffer.extend(deepcopy(t) if self.copies else read_only(t) for t in initial)
        self.capacity = max(capacity, len(initial))
        self.high_water = len(initial)
        if self.drop is not None:
            self.shed(self, self.buffer, self.capacity)
        self.ended = self.exhausted = self.abandoned = False
        self.waiting_reader = self.waiting_writer = None

    def save(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _SAVED} | {"tokens": list(self.buffer)}

    def load(self, saved: dict[str, Any]) -> None:
        for name in _SAVED:
            setattr(self, name, saved[name])
        self.buffer.clear()
        self.buffer.extend(saved["tokens"] if self.copies else map(read_only, saved["tokens"]))

    def put(self, token: Any) -> None:
        """Queue a token. The caller has made sure that there is room."""
        buffer = self.buffer
        buffer.append(deepcopy(token) if self.copies else token)
        self.sent += 1
        if self.drop is not None:
            self.shed(self, buffer, self.capacity)
        if len(buffer) > self.high_water:
            self.high_water = len(buffer)
        if self.waiting_reader is not None:
            self.wake_reader()

    def extend(self, tokens: list[Any]) -> None:
        """`put` each of some tokens, in a channel that does not copy them."""
        self.buffer.extend(tokens)
        self.sent += len(tokens)
        if self.drop is not None:
            self.shed(self, self.buffer, self.capacity)
        self.high_water = max(self.high_water, len(self.buffer))
        self.wake_reader()

    def take(self) -> Any:
        """Remove the oldest token. The caller has made sure that there is one."""
        if self.waiting_writer is not None:
            self.wake_writer()
        return self.buffer.popleft()

    async def readable(self, port: Input[Any]) -> bool:
        """Wait until the reader may take a token. False if the stream is over.

        The token stays in the channel until this returns, so a cancelled wait loses nothing.
        """
        fiber, engine = port.task.fiber, port.task.engine
        assert fiber is not None
        while True:
            if self.buffer or self.ended:
                if engine.credit < 0:
                    await fiber.give_way(port)
                if self.buffer:
                    return True
                if self.ended:
                    self.exhausted = True
                    return False
            self.waiting_reader = fiber
            await fiber.park(self)

    async def receive(self, port: Input[Any]) -> Any:
        """Wait for the next token and take it, or raise `EndOfStream`."""
        if not await self.readable(port):
            raise EndOfStream(f"{port.full_name} has ended")
        port.last_received = token = self.take()
        return token

    async def send(self, port: Output[Any], token: Any) -> None:
        """Wait for room in every queue of `port`, this among them, and put the token in each."""
        fiber, engine = port.task.fiber, port.task.engine
        assert fiber is not None
        # All readers get the token in one step, so a cancelled send reaches none of them.
        gave_way = False
        while True:
            for queue in port.queues:
                if len(queue.buffer) >= queue.capacity and not (queue.abandoned or queue.drop):
                    queue.waiting_writer = fiber
                    await fiber.park(queue)
                    gave_way = False
                    break
            else:
                if gave_way or engine.credit >= 0:
                    break
                await fiber.give_way(port)
                gave_way = True
        token = read_only(token)
        for queue in port.queues:
            if not queue.abandoned:
                queue.put(token)
        if port.probe and port.queues is port.channels:
            port.probe(token)
            if fiber.cancelled:  # that was its last token: it must not fetch another
                await fiber.give_way(port)

    def grow(self, capacity: int) -> None:
        self.capacity = capacity
        self.wake_writer()

    def end(self) -> None:
        self.ended = True
        self.wake_reader()

    def abandon(self) -> None:
        """The reader has finished: from now on the writer skips this channel."""
        self.abandoned = True
        self.source.reroute()
        self.wake_writer()

    def wake_reader(self) -> None:
        fiber, self.waiting_reader = self.waiting_reader, None
        if fiber is not None:
            fiber.wake()

    def wake_writer(self) -> None:
        fiber, self.waiting_writer = self.waiting_writer, None
        if fiber is not None:
            fiber.wake()


class Signal(Channel):
    """A channel that queues nothing. Its one token shows at the reader's port for an instant."""

    __slots__ = ()

    @property
    def size(self) -> int:
        return int(self.target.present)

    def put(self, token: Any) -> None:
        """An instant may be taken back, so the director counts it as `sent` only at the commit."""
        self.target.token, self.target.present = deepcopy(token) if self.copies else token, True


def shed_surplus(channel: Channel, buffer: deque[Any], capacity: int) -> None:
    while len(buffer) > capacity:
        buffer.popleft() if channel.drop == "oldest" else buffer.pop()
        channel.dropped += 1
