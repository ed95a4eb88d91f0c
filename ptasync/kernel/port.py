"""Typed ports: what a reactive actor reads and sets, and what a process receives and sends on."""

from __future__ import annotations

import sys
import types
from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Generic, NoReturn, Self, cast, get_args

from numpy import integer, ndarray
from typing_extensions import TypeVar

from ptasync.kernel.channel import NO_TOKEN, Channel, read_only
from ptasync.kernel.engine import IDLE, Engine
from ptasync.kernel.errors import EndOfStream, ModelError, NoValue
from ptasync.kernel.operands import Holder
from ptasync.kernel.probe import Probe
from ptasync.kernel.task import CURSOR

if TYPE_CHECKING:
    from ptasync.kernel.entity import Entity
    from ptasync.kernel.operations import Operations
    from ptasync.kernel.task import Task

T = TypeVar("T", default=Any)

# Always empty and never with room, so that a port which uses it takes the general path.
_NOWHERE = Channel(cast("Any", None), cast("Any", None))
_NOWHERE.ended = True


def _is_ours(frame: types.FrameType) -> bool:
    """The directors test variables that hold a port or None."""
    return str(frame.f_globals.get("__name__")).startswith("ptasync.")


class Port(Holder):
    """What inputs and outputs share: a name, a token type, a rate, and a multiport's lanes.

    What is not in an actor's manual is the director's side, which docs/lowlevel.md describes.
    """

    __slots__ = (
        "__orig_class__",
        "_engine",
        "_quick",
        "lanes",
        "multi",
        "name",
        "owner",
        "rate",
        "task",
        "token_type",
    )
    task: Task
    _engine: Engine

    def __init__(self, multi: bool, rate: int) -> None:
        self.name = ""
        self.multi = multi
        self.rate = rate
        self.token_type: Any = Any
        self.owner: Entity | None = None
        self.lanes: list[Self] = []
        self.unbind()

    def bind(self, task: Task) -> None:
        """Become a port of `task`, for one run."""
        self.task, self._engine = task, task.engine

    def unbind(self) -> None:
        """Forget the last run."""
        self._engine = IDLE
        self.task = cast("Task", None)
        self._quick = _NOWHERE  # the queue that a process may use without asking anybody

    def reroute(self) -> None:
        """Work out again whether a process's tokens can take the quick way."""
        raise NotImplementedError

    def _is_undisturbed(self) -> bool:
        return self._engine is not IDLE and not self.task.intercepted

    def _blank(self, multi: bool) -> Self:
        """Return an unowned port that is declared like this one."""
        raise NotImplementedError

    def copy_for(self, owner: Entity | None, name: str, multi: bool = False) -> Self:
        port = self._blank(multi)
        port.name, port.owner = name, owner
        declared = get_args(getattr(self, "__orig_class__", None))
        port.token_type = declared[0] if declared else self.token_type
        return port

    def _singles(self) -> Sequence[Self]:
        """The lanes of a multiport, or else the port itself."""
        return self.lanes if self.multi else (self,)

    @property
    def full_name(self) -> str:
        owner = "" if self.owner is None else self.owner.lowlevel.path
        return f"{owner}.{self.name}" if owner else self.name

    def __repr__(self) -> str:
        return f"<port {self.full_name!r}>"

    def __bool__(self) -> bool:
        """True, so that a process can test what `first` returns. In a firing it is a slip."""
        if self._is_being_read() and not _is_ours(sys._getframe(1)):
            raise TypeError(
                f"the port {self.name!r} is neither true nor false. "
                f"Write {self.name}.present, or test {self.name}.value."
            )
        return True

    def _is_being_read(self) -> bool:
        cursor, own = CURSOR.get(None), self.task
        if cursor is None or (task := cursor.task) is None or own is None or own.is_process:
            return False
        if task.actor is None:  # a machine's guards and actions run as its entry
            return task is task.level.entry and self.owner is task.level.composite
        return self._engine is not IDLE and not task.is_process

    def _not_a_value(self) -> NoReturn:
        receives = isinstance(self, Input) and self.task is not None and self.task.is_process
        how = f"await {self.name}.receive()" if receives else f"{self.name}.value"
        raise TypeError(f"{self.name!r} is a port, not a token. Write `{how}`.")

    def __len__(self) -> int:
        """The number of lanes."""
        return len(self._singles())

    def __iter__(self) -> Iterator[Self]:
        return iter(self._singles())

    def __getitem__(self, index: int) -> Self:
        """One lane of a multiport. While a model is being built, naming a lane makes it."""
        if self.multi and not (self.owner is not None and self.owner.lowlevel.running):
            for missing in range(len(self.lanes), index + 1):
                self.lanes.append(self.copy_for(self.owner, f"{self.name}[{missing}]", False))
        return self._singles()[index]

    def _operations(self, verb: str, instead: str) -> Operations:
        if self.task is None or self._engine is IDLE:
            raise RuntimeError(
                f"{self.full_name}: only the port's own actor can {verb}, while the model runs. "
                "To exchange tokens with a model, add an io.Inlet or an io.Outlet to it."
            )
        if self.task.fiber is None:
            raise TypeError(f"{self.full_name}: only a process can {verb}. In fire(), {instead}.")
        return self.task.operations


class Input(Port, Generic[T]):
    """An input port.

    `multi`: takes any number of connections, each a lane: `port[0]`, `for lane in port`.
    `optional`: may be left unconnected, and is then absent.
    `rate`: the tokens that one firing consumes.
    `feedthrough`: False promises that `fire` does not look at it, so it breaks feedback loops.
    """

    __slots__ = (
        "batch",
        "channel",
        "feedthrough",
        "known",
        "last_received",
        "optional",
        "present",
        "queue",
        "token",
    )

    def __init__(
        self,
        multi: bool = False,
        *,
        optional: bool = False,
        rate: int = 1,
        feedthrough: bool = True,
    ) -> None:
        self.optional = optional
        self.feedthrough = feedthrough
        super().__init__(multi, rate)

    def unbind(self) -> None:
        super().unbind()
        self.known = True
        self.present = False
        self.token: T = cast("T", None)
        self.batch: list[T] | None = None
        self.last_received: Any = NO_TOKEN  # received by a process, for its errors to show
        self.channel: Channel | None = None
        self.queue = _NOWHERE  # what a process reads: its channel, or a queue of its director's

    def read_from(self, queue: Channel) -> None:
        """Make `receive` read `queue`."""
        self.queue = queue
        self.reroute()

    def reroute(self) -> None:
        kind = type(self.queue)
        plain = kind.receive is Channel.receive and kind.take is Channel.take
        quick = plain and self._is_undisturbed() and not self.queue.synchronous
        self._quick = self.queue if quick else _NOWHERE

    def _blank(self, multi: bool) -> Self:
        kind: Any = _MultiInput if multi else Input
        port: Self = kind(
            multi, optional=self.optional, rate=self.rate, feedthrough=self.feedthrough
        )
        return port

    def _accept(self, token: T) -> None:
        """Never called: it lets a type checker see what may be connected here."""

    def show(self, tokens: list[T]) -> None:
        """Show `tokens` to the next firing."""
        self.present = bool(tokens)
        self.batch = tokens if len(tokens) > 1 else None
        if tokens:
            self.token = tokens[0]

    @property
    def connected(self) -> bool:
        """Whether anything writes to this port. Known from `preinitialize` on."""
        return self.channel is not None

    @property
    def value(self) -> T:
        """The token of this firing."""
        if self.present:
            return self.token
        if self.task is not None and self.task.is_process:
            raise NoValue(f"{self.full_name}: a process reads with `await {self.name}.receive()`")
        state, test = ("absent", "present") if self.known else ("not known yet", "known")
        raise NoValue(f"{self.full_name} is {state}, so it has no value. Check `.{test}` first.")

    @property
    def values(self) -> list[T]:
        """Every token of this firing, oldest first; of a multiport, lane by lane."""
        if not self.present:
            return []
        return [self.token] if self.batch is None else list(self.batch)

    async def receive(self) -> T:
        """Wait for the next token. Raises `EndOfStream` when none will come."""
        queue = self._quick
        engine = self._engine
        engine.credit = credit = engine.credit - 1
        if credit < 0 or not queue.buffer:
            if not (queue.buffer or queue.ended):
                queue.waiting_reader = self.task.fiber
                await self.task.fiber.park(queue)  # type: ignore[union-attr]
            if not queue.buffer or (engine.credit < 0 and not engine.renew(self.task)):
                return await self._receive(looping=False)
        if queue.waiting_writer is not None:
            queue.waiting_writer.wake()
            queue.waiting_writer = None
        self.last_received = token = queue.buffer.popleft()
        return token  # type: ignore[no-any-return]

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        # Calling receive() would cost a third more for every token.
        queue = self._quick
        engine = self._engine
        engine.credit = credit = engine.credit - 1
        if credit < 0 or not queue.buffer:
            if not (queue.buffer or queue.ended):
                queue.waiting_reader = self.task.fiber
                await self.task.fiber.park(queue)  # type: ignore[union-attr]
            if not queue.buffer or (engine.credit < 0 and not engine.renew(self.task)):
                try:
                    return await self._receive(looping=True)
                except EndOfStream:
                    raise StopAsyncIteration from None
        if queue.waiting_writer is not None:
            queue.waiting_writer.wake()
            queue.waiting_writer = None
        self.last_received = token = queue.buffer.popleft()
        return token  # type: ignore[no-any-return]

    def _receive(self, looping: bool) -> Awaitable[T]:
        return self._operations("receive", "read `.value`").receive(self, looping)


class _MultiInput(Input[T]):
    __slots__ = ()

    def unbind(self) -> None:
        Port.unbind(self)
        self.channel, self.queue = None, _NOWHERE

    @property
    def known(self) -> bool:  # type: ignore[override]
        return all(lane.known for lane in self.lanes)

    @property
    def present(self) -> bool:  # type: ignore[override]
        return any(lane.present for lane in self.lanes)

    @property
    def connected(self) -> bool:
        return any(lane.connected for lane in self.lanes)

    @property
    def value(self) -> T:
        raise TypeError(f"{self.full_name} is a multiport. Read `.values`, or a lane's `.value`.")

    @property
    def values(self) -> list[T]:
        if self.rate == 1:
            return [lane.token for lane in self.lanes if lane.present]
        return [token for lane in self.lanes for token in lane.values]

    def _receive(self, looping: bool) -> NoReturn:
        raise TypeError(
            f"{self.full_name} is a multiport. Receive from one lane, such as "
            f"`{self.name}[0]`, or from the one that `await pt.first({self.name})` returns."
        )


class _TokenProbe(Probe[T]):
    """Takes its port off the quick way for as long as anybody listens."""

    __slots__ = ("port",)
    port: Output[T]

    def add(self, listener: Callable[[T], object], *, first: bool = False) -> None:
        super().add(listener, first=first)
        self.port.reroute()

    def discard(self, listener: Callable[[T], object]) -> None:
        super().discard(listener)
        self.port.reroute()


class _NotInAProcess(list[Any]):
    """Stands in for a process's output tokens, which nothing would collect."""

    def append(self, token: Any) -> NoReturn:
        raise TypeError("a process writes with `await port.send(value)`, not with set()")


class Output(Port, Generic[T]):
    """An output port. Every reader that is connected to it gets every token.

    `multi`: each connection is a lane of its own: `port[0]`, `for lane in port`.
    `rate`: the tokens that one firing produces.
    `.initial`: tokens that wait in its channels when a dataflow run starts.
    """

    __slots__ = (
        "_leader",
        "channels",
        "cleared",
        "continuous",
        "initial",
        "probe",
        "queues",
        "tokens",
    )

    def __init__(self, multi: bool = False, *, rate: int = 1) -> None:
        self.initial: Sequence[T] = ()
        super().__init__(multi, rate)

    def unbind(self) -> None:
        super().unbind()
        self.tokens: list[T] = []  # set by this firing; the director takes them
        self.cleared = False
        self.continuous = False  # its token samples a signal that also exists between instants
        self.channels: list[Channel] = []
        self.queues: Sequence[Channel] = ()  # what a process writes to
        self._leader = _NOWHERE  # the one of `queues` that carries out a send to them all
        self.probe: _TokenProbe[T] = _TokenProbe()  # hears each token that is sent for good
        self.probe.port = self

    def bind(self, task: Task) -> None:
        super().bind(task)
        if task.is_process:
            self.tokens = _NotInAProcess()

    def _blank(self, multi: bool) -> Self:
        kind: Any = _MultiOutput if multi else Output
        port: Self = kind(multi, rate=self.rate)
        return port

    def _offer(self) -> T:
        """Never called: it lets a type checker see what may be connected here."""
        raise NotImplementedError

    def send_into(self, queues: Sequence[Channel]) -> None:
        """Make `send` write to `queues`. Unless they are its `channels`, the probe is not told."""
        self.queues = queues
        self._leader = next((q for q in queues if q.synchronous), queues[0] if queues else _NOWHERE)
        self.reroute()

    def reroute(self) -> None:
        queues, self._quick = self.queues, _NOWHERE
        heard = self.probe and queues is self.channels
        if len(queues) == 1 and self._is_undisturbed() and not heard:
            queue = queues[0]
            if type(queue) is Channel and not (queue.copies or queue.drop or queue.abandoned):
                self._quick = queue

    @property
    def sole_queue(self) -> Channel | None:
        """The queue that `send` writes to, if there is just one, and nobody else is concerned."""
        return None if self._quick is _NOWHERE else self._quick

    @property
    def connected(self) -> bool:
        """Whether anything reads this port. Known from `preinitialize` on."""
        return any(lane.channels for lane in self._singles())

    @property
    def known(self) -> bool:
        return all(lane.cleared or lane.tokens for lane in self._singles())

    @property
    def present(self) -> bool:
        return any(lane.tokens for lane in self._singles())

    @property
    def value(self) -> T:
        """The token that this firing has set."""
        if self.tokens:
            return self.tokens[-1]
        raise NoValue(f"{self.full_name} has not been set in this firing.")

    if not TYPE_CHECKING:  # to a type checker it stays read-only

        @value.setter
        def value(self, value):
            raise AttributeError(f"to produce a token, write {self.name}.set(value).")

    def set(self, value: T) -> None:
        """Produce a token in this firing. Each further call produces one more."""
        self.tokens.append(read_only(value) if type(value) is ndarray else value)

    def clear(self) -> None:
        """Declare that this firing produces no token here."""
        self.tokens.clear()
        self.cleared = True

    async def send(self, value: T) -> None:
        """Wait until every reader's channel has room, and put the token in each."""
        queue = self._quick
        engine = self._engine
        engine.credit = credit = engine.credit - 1
        # Below the high-water mark there is room, and no new mark to record.
        if len(queue.buffer) >= queue.high_water or credit < 0:
            if len(queue.buffer) == queue.capacity:
                queue.waiting_writer = self.task.fiber
                await self.task.fiber.park(queue)  # type: ignore[union-attr]
                queue = self._quick
            if (
                queue is _NOWHERE
                or len(queue.buffer) >= queue.capacity
                or (engine.credit < 0 and not engine.renew(self.task))
            ):
                return await self._operations("send", "call `.set(value)`").send(self, value)
            if len(queue.buffer) >= queue.high_water:
                queue.high_water = len(queue.buffer) + 1
        if type(value) is ndarray:
            value = read_only(value)
        queue.buffer.append(value)
        queue.sent += 1
        if queue.waiting_reader is not None:
            queue.waiting_reader.wake()
            queue.waiting_reader = None
        return None


class _MultiOutput(Output[T]):
    """Setting, clearing or sending on the multiport itself does so on every lane."""

    __slots__ = ()

    def set(self, value: T) -> None:
        for lane in self.lanes:
            lane.set(value)

    def clear(self) -> None:
        for lane in self.lanes:
            lane.clear()

    async def send(self, value: T) -> None:
        for lane in self.lanes:
            if lane._leader.synchronous:  # all the lanes' readers take it at one moment
                self._operations("send", "call `.set(value)`")
                return await lane._leader.send(self, value)
        for lane in self.lanes:
            await lane.send(value)
        return None


def check_rate(port: Port) -> None:
    if not isinstance(port.rate, int | integer) or port.rate < 0:
        raise ModelError(f"the rate of {port.full_name} must be a whole number, not {port.rate!r}.")
    port.rate = int(port.rate)
