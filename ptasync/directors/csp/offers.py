"""What a waiting task is ready to do, and the search for offers that fit together."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import Channel, Task

Need = tuple[Channel, bool]
"""A channel, and whether it is its reader that is wanted."""
Ready = Callable[[Task], list["Party"]]

_CROWD = 8  # channels of one party


class Branch:
    """Receives and sends that happen together or not at all."""

    __slots__ = ("index", "inputs", "sends")

    def __init__(
        self,
        inputs: Sequence[Input[Any]] = (),
        sends: Sequence[tuple[Output[Any], Any]] = (),
        index: int = 0,
    ) -> None:
        self.inputs = inputs
        self.sends = sends
        self.index = index

    @property
    def label(self) -> str:
        ports = (*self.inputs, *(port for port, _ in self.sends))
        return f"{self.index}:" + ",".join(port.name for port in ports)

    def reads(self) -> list[Channel]:
        return [port.queue for port in self.inputs]

    def writes(self) -> list[Channel]:
        return [c for port, _ in self.sends for c in port.queues if not c.abandoned]


class Offer(tuple[Channel, ...]):
    """The wait of a task that will take one of `branches`.

    An offer stands exactly as long as a fiber is parked on it. So there is no register to keep
    in step, and a wait that is cancelled has withdrawn its offer by that alone.
    """

    branches: Sequence[Branch]
    parties: list[Party] | None = None  # one for each branch, once they have been asked for
    taken: Branch | None = None
    values: list[Any]


class Party:
    """One wait of one task, with the branch that it takes in a meeting."""

    __slots__ = ("_missing", "branch", "reads", "task", "wait", "writes")

    def __init__(self, task: Task, wait: object, branch: Branch) -> None:
        self.task, self.wait, self.branch = task, wait, branch
        self.reads, self.writes = dict.fromkeys(branch.reads()), dict.fromkeys(branch.writes())
        self._missing: Need | None = None

    def lacks_a_partner(self) -> bool:
        """It remembers one who is missing, so that a crowd is not searched as each of it comes."""
        if self._missing is None or any(_partners(parties, *self._missing)):
            needs = [(channel, False) for channel in self.reads if not channel.buffer]
            needs += [(channel, True) for channel in self.writes if channel.synchronous]
            missing = [need for need in needs if not any(_partners(parties, *need))]
            # From the middle: they may come in their order, or in the reverse.
            self._missing = missing[len(missing) // 2] if missing else None
        return self._missing is not None


def parties(task: Task) -> list[Party]:
    """Each way in which a task is ready to meet."""
    fiber, found = task.fiber, list[Party]()
    if fiber is None or fiber.cancelled:
        return found
    for wait in fiber.waits():
        if isinstance(wait, Offer):
            if wait.parties is None:
                wait.parties = [Party(task, wait, branch) for branch in wait.branches]
            found += wait.parties
        elif wait is not None:
            # A reactive actor or `pt.first` waits for a token to show in a channel.
            for channel in (wait,) if isinstance(wait, Channel) else wait:
                if channel.target.task is task and not channel.buffer:
                    found.append(Party(task, wait, Branch((channel.target,))))
    return found


def _partners(ready: Ready, channel: Channel, reader: bool) -> Iterator[Party]:
    if reader:
        return (party for party in ready(channel.target.task) if channel in party.reads)
    return (party for party in ready(channel.source.task) if channel in party.writes)


class Meeting:
    """A set of parties that grows until every channel in it has both its ends."""

    def __init__(self, ready: Ready) -> None:
        self.parties: list[Party] = []
        self.readers: dict[Channel, Party] = {}
        self.writers: dict[Channel, Party] = {}
        self._ready = ready
        self._waits: set[int] = set()
        self._needs: list[Need] = []

    def gather(self, first: Party) -> bool:
        """Find partners for `first`, backtracking over their branches."""
        # An explicit stack, as a barrier may have more parties than Python has frames.
        stack: list[tuple[Iterator[Party], int, int]] = [(iter((first,)), 0, 0)]
        while stack:
            candidates, met, known = stack[-1]
            if len(self.parties) == len(stack):
                self._leave()
            del self._needs[known:]
            if not any(map(self._join, candidates)):
                stack.pop()
                continue
            needs = self._needs
            while met < len(needs) and self._is_met(*needs[met]):
                met += 1
            if met < len(needs):
                stack.append((_partners(self._ready, *needs[met]), met, len(needs)))
            elif all(self.origin(channel) for channel in self.readers):
                return True
        return False

    def origin(self, channel: Channel) -> list[Any]:
        """The token for a reader, in a list that is empty if pass-throughs form a ring."""
        for _ in self.readers:
            if channel.buffer:
                return [channel.buffer[0]]
            sends = self.writers[channel].branch.sends
            value = next(value for port, value in sends if port is channel.source)
            if not isinstance(value, Input):
                return [value]
            channel = value.queue
        return []

    def _is_met(self, channel: Channel, reader: bool) -> bool:
        return channel in (self.readers if reader else self.writers)

    def _join(self, party: Party) -> bool:
        if id(party.wait) in self._waits:
            return False
        if len(party.reads) + len(party.writes) > _CROWD and party.lacks_a_partner():
            return False
        needs = list[Need]()
        for channel in party.reads:
            if channel in self.readers or not (channel.buffer or channel.synchronous):
                return False
            if not channel.buffer:
                needs.append((channel, False))
        for channel in party.writes:
            if channel in self.writers or (channel.buffer if channel.synchronous else channel.full):
                return False
            if channel.synchronous:
                needs.append((channel, True))
        self._needs += needs
        self._waits.add(id(party.wait))
        self.parties.append(party)
        self.readers.update(dict.fromkeys(party.reads, party))
        self.writers.update(dict.fromkeys(party.writes, party))
        return True

    def _leave(self) -> None:
        party = self.parties.pop()
        self._waits.remove(id(party.wait))
        for channel in party.reads:
            del self.readers[channel]
        for channel in party.writes:
            del self.writers[channel]
