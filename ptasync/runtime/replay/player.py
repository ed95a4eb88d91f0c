"""Runs a model from a recording, and sees that it goes the same way."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import anyio

from ptasync.directors.pn import PN
from ptasync.kernel.errors import ActorError, listing
from ptasync.kernel.logs import ActorLog
from ptasync.kernel.port import Output
from ptasync.kernel.time import Seconds
from ptasync.lowlevel import Log, Mark, Reason, Tag, Task
from ptasync.runtime import codec
from ptasync.runtime.extension import Extension
from ptasync.runtime.replay import progress, sources
from ptasync.runtime.replay.choices import Following, Shields, follow_drops, lossy, racing
from ptasync.runtime.replay.outline import differences, outline
from ptasync.runtime.replay.recording import Recording, ReplayError
from ptasync.runtime.replay.results import Results
from ptasync.runtime.replay.waits import NEVER

if TYPE_CHECKING:
    from ptasync.runtime.runner import Runner

_QUIET_SECONDS = 1.0


class Player(Extension, Log):
    dictates = True

    def __init__(
        self, run: Runner, recording: Recording, until: Seconds | None, most: int | None
    ) -> None:
        ticks = None if until in (None, math.inf) else run.engine.resolution.ticks(until)
        self._given = ticks, most
        self._run, self._recording = run, recording
        self._engine, self._top = run.engine, run.top
        self._is_network = isinstance(self._top.level.director, PN)
        self._header, self._end = recording.last("model"), recording.last("end")
        recording.close()  # the run may yet be refused
        self._start = self._engine.resolution.ticks(self._top.level.director.start or 0)
        self._directors: dict[str, Iterator[Any]] = {}
        self._checks: dict[str, Iterator[Any]] = {}
        self._results: Results | None = None
        self._shortened = False  # by an earlier limit than the recorded run's
        self._has_diverged = False
        self._match()
        tasks = {task.name: task for task in run.elaboration.tasks}
        self._outside = [tasks[name] for name in self._header["outside"]]
        self._scripted = [tasks[name] for name in self._header["sources"]]
        self._recorded = {*self._outside, *self._scripted}
        self._engine.outside.pacer = None
        self._engine.outside.follow(self._events(), self._outside)

    def _match(self) -> None:
        header, engine = self._header, self._engine
        recorded = {*header["outside"], *header["sources"]}
        found = differences(header["parts"], outline(self._run.elaboration, recorded))
        seed = codec.decode(header["seed"], "the recorded seed")
        if engine.seed != seed:
            found.append(f"the seed was {seed}, and is {engine.seed}")
        if found:
            raise ReplayError(
                f"this is not the model of the recording {self._recording.path}: "
                f"{listing(found, '; ')}. Replay it on the model as it was."
            )

    def _events(self) -> Iterator[tuple[Tag, Output[Any], object]]:
        ports = {port.full_name: port for task in self._outside for port in task.outputs}
        still_open = dict(ports)
        for ticks, microstep, _, name, *data in self._recording.records("event"):
            if data == [["nothing"]]:
                value: object = Mark.NOTHING
            elif data:
                value = codec.decode(data[0], f"the recorded token of {name}")
                still_open[name] = ports[name]
            else:
                value = Mark.END
                still_open.pop(name, None)
            yield (ticks, microstep), ports[name], value
        for port in still_open.values():  # an end would flush what the recorded run still held
            yield (NEVER, 0), port, Mark.END

    async def prepare(self) -> None:
        elaboration, self._engine.outside.log = self._run.elaboration, self
        self._results = Results(elaboration, self._recorded, self._check)
        for task in self._scripted:
            steps = (step[3:] for step in self._recording.records("source", task.name))
            task.intercept(sources.SourcePlayer(task, steps))
        shields = Shields()
        for task in (racers := racing(elaboration, self._recorded)):
            task.intercept(Following(task, self._recording, shields, self._diverged))
        for channel in lossy(racers):
            follow_drops(channel, self._recording)
        self._engine.group.start_soon(shields.guard, name="replay")
        if self._is_network:
            last = self._end["moves"] if self._end else {}
            self._follower = progress.StepFollower(self._top.level, self._recording, last)
        else:
            progress.follow_instants(elaboration, self._recording, self._goes_on)
        self._place = self._last_place()
        self._unfinished = {
            t for t in self._top.level.tasks if not self._engine.outside.is_outside(t)
        }
        self._engine.probes.task_end.add(self._ended)

    def recall(self, task: Task) -> tuple[int, int, Any] | None:
        # By name: a level that is reset has a new task to stand for its director.
        if task.name not in self._directors:
            self._directors[task.name] = self._recording.records("choice", f"{task.name}.")
        record = next(self._directors[task.name], None)
        return None if record is None else (record[0], record[1], record[3])

    def _ended(self, task: Task) -> None:
        if not self._engine.stopping:
            self._unfinished.discard(task)

    def _goes_on(self, tag: Tag) -> bool:
        ticks, microstep, _ = self._place
        if (end := self._end) is None:
            return tag <= (ticks, microstep) or tag[0] == ticks > self._start
        if end["reason"] == "stopped" and end["within"]:
            return tag < (ticks, microstep)
        return tag <= (ticks, microstep) or end["reason"] == "limit"

    def _set_limits(self) -> None:
        """Not sooner: directors choose their steps by the limits that they begin with."""
        top, director = self._top, self._top.level.director
        limits = _least(top.until, self._given[0]), _least(director.iterations, self._given[1])
        self._shortened = limits != (top.until, director.iterations)
        top.until = _least(limits[0], self._place[0] if self._is_network else None)
        top.level.director = dataclasses.replace(director, iterations=limits[1])

    def _last_place(self) -> list[int]:
        if self._end is not None:
            return list(self._end["place"])
        recording = self._recording
        lasts = [recording.last("mark"), recording.last("event"), recording.last("step")]
        lasts += (recording.last("source", task.name) for task in self._scripted)
        return max((last[:3] for last in lasts if last), default=[self._start, 0, 0])

    async def begin(self) -> None:
        self._set_limits()
        if self._end is None:
            ActorLog(None).warning(
                "the recording %s was cut off, so the replay ends at time %s.",
                self._recording.path,
                self._engine.resolution.seconds(self._place[0]),
            )
        if self._is_network:
            self._follower.begin()
            if self._end is None:
                self._engine.group.start_soon(self._outlast, name="replay")

    async def _outlast(self) -> None:
        """Nothing says where the cut found an endless source, whose network never comes to rest."""
        own = [t for t in self._top.level.tasks if t not in self._recorded and not t.channels_in()]
        before = None
        while True:
            await anyio.sleep(_QUIET_SECONDS)
            sent = sum(channel.sent for task in own for channel in task.channels_out())
            now = self._recording.reads, self._top.timeline.ticks
            if before is not None and before[0] == now and before[1] != sent:
                self._run.stop()
            before = now, sent

    def _diverged(self, how: str) -> None:
        if not self._has_diverged:
            self._has_diverged = True
            self._engine.fail(
                ReplayError(
                    f"the replay of {self._recording.path} has diverged by time "
                    f"{self._top.timeline.seconds}: {how}. An actor's code has changed, or it "
                    "reads something that is not recorded, such as the clock."
                )
            )

    def _check(self, port: str, count: int, checksum: int) -> None:
        if port not in self._checks:
            self._checks[port] = self._recording.records("check", port)
        if next(self._checks[port], [count, checksum]) != [count, checksum]:
            self._diverged(f"the first {count} tokens of {port} are not the recorded ones")

    async def end(self, reason: Reason | None) -> None:
        self._recording.close()
        if reason is None or self._results is None or self._engine.interrupted or self._shortened:
            return
        if self._end is None:
            self._run.reason = "stopped" if reason == "limit" else reason
            return
        then = self._end["reason"]
        if then in ("stopped", "failed"):
            reason = self._run.reason = "stopped"
        elif (then, reason) == ("finished", "limit") and self._is_network and not self._unfinished:
            reason = self._run.reason = "finished"  # a sink had yet to notice its stream's end
        self._compare(self._results.totals(), then)
        if then == "failed":
            self._fail_again()
        elif reason != then:
            self._diverged(f"the recorded run's end was {then!r}, and this one's is {reason!r}")

    def _compare(self, totals: dict[str, list[Any]], reason: str) -> None:
        # A stop can come in the middle of an instant, which the replay then leaves out.
        whole = reason != "failed" and (self._is_network or reason != "stopped")
        for port, (count, checksum, settled) in self._end["results"].items():
            now = totals.get(port, [count, checksum, settled])
            if now[0] == count and now[1] != checksum:
                self._diverged(f"the tokens of {port} are not the recorded ones")
            elif now[0] != count and whole and settled and now[2]:
                self._diverged(f"{port} has sent {now[0]} tokens, and not {count}")

    def _fail_again(self) -> None:
        """The world's failures are repeated. The model's own would have recurred by themselves."""
        for message, actor, time in self._end["errors"]:
            if actor in self._header["outside"]:
                self._engine.fail(ActorError(message, actor, time))
            else:
                ActorLog(None).warning("the recorded run failed here, unlike this one: %s", message)


def _least(*limits: int | None) -> int | None:
    return min((limit for limit in limits if limit is not None), default=None)
