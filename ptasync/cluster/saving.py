"""Checkpoints of a run on workers, in the same form as those of a run in one process.

With the run held, each part captures its own share at a moment of its own, and notes how many
messages it has sent and read. If those counts agree, nothing was in flight between the moments,
and the shares make up one state. If not, all are asked again.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import anyio

from ptasync.cluster.driver import Driver
from ptasync.cluster.messages import Message, Payload
from ptasync.cluster.part import Part
from ptasync.cluster.placement import DRIVER, Worker
from ptasync.cluster.status import levels_within
from ptasync.cluster.worker import Assignment, WorkerPart
from ptasync.kernel.errors import describe
from ptasync.lowlevel import Reason, RunEnded, Saved
from ptasync.runtime.checkpoint import CheckpointError, capture
from ptasync.runtime.checkpoint.checkpointer import OtherParts
from ptasync.runtime.checkpoint.readiness import Readiness
from ptasync.runtime.runner import Runner

_LOOK_SECONDS = 0.002
_ALARMS_EACH = 2**40  # alarms are numbered downwards, and no two parts may share a number


@dataclass
class Share:
    """Says when a worker's state was captured, or why it was not."""

    round: int
    sent: list[int]
    received: list[int]
    problem: str | None = None


class _Restored(Part):
    """Loads between the driver's order to go and the start of traffic, as tasks start with it."""

    _found: Payload | None

    async def begin(self) -> None:
        found, self._found = self._found, None
        if found is not None:
            found.open()
            await capture.load(self.run.elaboration, found.contents())
        self.top.timeline.skip_alarms(self.number * _ALARMS_EACH)
        await super().begin()


class SavingWorkerPart(WorkerPart, _Restored):
    _late: list[str] | None = None
    _round = 0

    def __init__(self, run: Runner, assignment: Assignment, post: Any) -> None:
        super().__init__(run, assignment, post)
        pickle, self._found = assignment.saved
        self._readiness = Readiness(run.elaboration, pickle)
        self._capturing = anyio.Lock()

    async def prepare(self) -> None:
        await super().prepare()
        self._readiness.attach()

    async def begin(self) -> None:
        if self._found is None:
            await self._readiness.reach()
            self._send_share(0)
        await super().begin()

    def _report(self, quiet: bool) -> None:
        if self.engine.rest.held and (late := self._readiness.late()) != self._late:
            self._late = late
            self.send(DRIVER, [("late", late)])
        super()._report(quiet)

    def _on_capture(self, sender: int, number: int) -> None:
        self._round = number
        self.engine.group.start_soon(self._capture, number, name="checkpoint")

    async def _capture(self, number: int) -> None:
        self.engine.new_cursor()
        async with self._capturing:
            while number == self._round and self.engine.rest.held and not self.engine.errors:
                if self.top.is_still() and not self._readiness.late():
                    try:
                        await self._readiness.reach()
                    except CheckpointError as error:
                        self.send(DRIVER, [("share", Share(number, [], [], str(error)), None)])
                        return
                    if self.top.is_still():
                        self.flush(everything=True)
                        self._send_share(number)
                        return
                await anyio.sleep(_LOOK_SECONDS)

    def _send_share(self, number: int, over: bool = False) -> None:
        """The driver encodes it, since only there are the model's classes known by name."""
        share, payload = Share(number, self.sent[:], self.received[:]), None
        state = capture.save(self.run.elaboration, over)
        for channel in self.channels:
            writer, reader = self.sides(channel)
            if writer == self.number != reader:
                state["channels"][channel.name]["tokens"] = []  # the reader has them
        try:
            payload = Payload(state, inline=True)
        except Exception as error:
            names = ", ".join(repr(task.name) for task in self.tasks if task.stand_in is None)
            share.problem = (
                f"no checkpoint was saved: the state of the worker with {names} cannot be "
                f"pickled: {describe(error)}. Keep plain data in fields and tokens."
            )
        self.send(DRIVER, [("share", share, payload)])

    async def end(self, reason: Reason | None) -> None:
        try:
            if reason is not None and self.run.begun:
                self._send_share(self._round, over=True)
        finally:
            await super().end(reason)


class SavingDriver(Driver, OtherParts):
    def __init__(self, run: Runner, address: str | None) -> None:
        super().__init__(run, address)
        assert run.checkpointer is not None
        self._checkpointer = run.checkpointer
        self._checkpointer.others = self
        self._shares: dict[int, tuple[Share, Payload]] = {}
        self._late: dict[int, list[str]] = {}
        self._round = 0
        self._asked_at = (0, 0)

    def _assignment(self, worker: Worker) -> Assignment:
        found = self._checkpointer.found
        state = None if found is None else Payload(self._needed_by(worker, found[1]), inline=True)
        saved = self._checkpointer.options.pickle, state
        return replace(super()._assignment(worker), part_type=SavingWorkerPart, saved=saved)

    def _needed_by(self, worker: Worker, state: Saved) -> Saved:
        """A checkpoint without the fields and the tokens of other parts."""
        levels = list(levels_within(worker.tasks))
        tasks = [*worker.tasks, *(task for level in levels for task in level.tasks)]
        channels = [c for c in self.channels if worker.number in self.sides(c)]
        channels += (channel for level in levels for channel in level.channels)
        no_fields: Saved = {"actor": {"as_given": [], "held": {}}, "journal": None, "random": None}
        return state | {
            "levels": {n: state["levels"][n] for n in ("", *(level.name for level in levels))},
            "tasks": {task.name: state["tasks"][task.name] | no_fields for task in self.tasks}
            | {task.name: state["tasks"][task.name] for task in tasks},
            "channels": {c.name: state["channels"][c.name] | {"tokens": []} for c in self.channels}
            | {channel.name: state["channels"][channel.name] for channel in channels},
        }

    async def _listen(self, kinds: tuple[str, ...], others: list[Message]) -> None:
        await super()._listen((*kinds, "share"), others)

    def _on_late(self, sender: int, names: list[str]) -> None:
        self._late[sender] = names

    def _on_share(self, sender: int, share: Share, payload: Payload) -> None:
        self._shares[sender] = share, payload

    def late(self) -> list[str]:
        return [name for names in self._late.values() for name in names]

    async def ask(self) -> None:
        if not self._begun:  # they have sent their first states unasked
            return
        while not self.top.is_still():
            await self._wait_a_little()
        self._round += 1
        self._asked_at = self.top.timeline.ticks, self.top.timeline.microstep
        for worker in self.workers:
            self.send(worker, [("capture", self._round)])
        for worker in self.workers:
            while worker not in self._shares or self._shares[worker][0].round != self._round:
                await self._wait_a_little()

    async def _wait_a_little(self) -> None:
        await anyio.sleep(_LOOK_SECONDS)
        if self.engine.errors or self.engine.stopping or self._over:
            raise RunEnded("the run has ended.")

    def agree(self) -> bool:
        if not self._begun:
            return True
        shares = [self._shares[worker][0] for worker in self.workers]
        if any(share.problem for share in shares):
            return True  # for `merge` to raise
        if self._over or self.engine.errors or self.engine.stopping:
            raise RunEnded("the run has ended.")
        self.flush(everything=True)
        now = self.top.timeline.ticks, self.top.timeline.microstep
        return now == self._asked_at and self.top.is_still() and self._counts_agree(shares)

    def merge(self, state: Saved) -> Saved:
        states = [state, *map(self._take_state, self.workers)]
        merged = state | {
            key: {name: value for part in states for name, value in part[key].items()}
            for key in ("levels", "tasks", "channels", "machines")
        }
        for channel in self.channels:
            ends = (states[part]["channels"][channel.name] for part in self.sides(channel))
            merged["channels"][channel.name] = _joined(*ends)
        if merged["levels"]:
            merged["levels"][""] = self._network([part["levels"][""] for part in states])
        return merged

    def _take_state(self, worker: int) -> Saved:
        name = self.workers[worker].name
        if worker not in self._shares:
            raise CheckpointError(f"no checkpoint was saved: the worker {name!r} sent no state.")
        share, payload = self._shares.pop(worker)
        if share.problem is not None:
            raise CheckpointError(share.problem)
        try:
            state: Saved = payload.contents()
        except Exception as error:
            raise CheckpointError(
                f"no checkpoint was saved: the state of the worker {name!r} cannot be unpickled: "
                f"{describe(error)}"
            ) from error
        return state

    def _network(self, parts: list[Saved]) -> Saved:
        """The top level, which every part has. What it says of a task, the owner knows."""
        owners = {task.name: owner for task, owner in self.owners.items()}
        merged = parts[DRIVER] | {
            key: {
                name: value
                for number, part in enumerate(parts)
                for name, value in part[key].items()
                if owners.get(name, DRIVER) == number
            }
            for key in ("requests", "reactors", "firings")
        }
        merged |= {key: any(part[key] for part in parts) for key in ("deadlocked", "limited")}
        alarms = min(part["timeline"][2] for part in parts)
        return merged | {"timeline": (*merged["timeline"][:2], alarms)}


def _joined(writer: Saved, reader: Saved) -> Saved:
    """One channel from its two ends."""
    either = ("abandoned", "capacity", "ended", "exhausted", "high_water")
    greater = {key: max(writer[key], reader[key]) for key in either}
    return writer | greater | {"tokens": reader["tokens"]}
