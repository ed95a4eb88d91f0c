"""Writes a recording as its run goes."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import anyio

from ptasync.directors.pn import PN
from ptasync.kernel.errors import ActorError
from ptasync.kernel.port import Output
from ptasync.lowlevel import Log, Mark, Reason, Tag, Task
from ptasync.runtime import codec
from ptasync.runtime.extension import Extension
from ptasync.runtime.replay import progress, sources
from ptasync.runtime.replay.choices import Noting, lossy, note_drops, racing, tag_of
from ptasync.runtime.replay.outline import outline
from ptasync.runtime.replay.recording import RecordingWriter, ReplayError
from ptasync.runtime.replay.results import Results

if TYPE_CHECKING:
    from ptasync.runtime.runner import Runner

_MARK_SECONDS = 0.5


class Recorder(Extension, Log):
    def __init__(self, run: Runner, path: str) -> None:
        RecordingWriter.check(path)
        self._path, self._elaboration = path, run.elaboration
        self._engine, self._top = run.engine, run.top
        self._recording: RecordingWriter | None = None
        self._instants = -1  # completed when the last one began

    async def prepare(self) -> None:
        elaboration, top, world = self._elaboration, self._top, self._engine.outside
        outside = [
            task
            for task in elaboration.tasks
            if world.is_outside(task)
            and not (task.actor and task.actor.lowlevel.traits.serves_host)
        ]
        scripted = [
            t for t in elaboration.tasks if t not in outside and sources.reads_the_outside(t)
        ]
        recorded = {*outside, *scripted}
        self._results = Results(elaboration, recorded, self._check)
        self._recording = RecordingWriter(self._path)
        self._recording.begin(
            {
                "seed": codec.encode(self._engine.seed, "the seed"),
                "until": codec.encode(top.level.director.until, "until"),
                "iterations": top.level.director.iterations,
                "outside": [task.name for task in outside],
                "sources": [task.name for task in scripted],
                "parts": outline(elaboration, {task.name for task in recorded}),
            }
        )
        world.log = self
        for task in scripted:
            task.intercept(sources.SourceRecorder(task, partial(self._step, task.name)))
        for task in (racers := racing(elaboration, recorded)):
            task.intercept(Noting(task, self._write))
        for channel in lossy(racers):
            note_drops(channel, self._write)
        progress.note(elaboration, self._write)
        if top.has_instants:
            top.timeline.on_advance = self._advanced

    def _advanced(self) -> None:
        self._instants = self._top.iterations

    async def begin(self) -> None:
        self._engine.group.start_soon(self._keep_marking, name="recording")

    async def _keep_marking(self) -> None:
        """A model may go on for hours without an event, and that is part of its run too."""
        assert self._recording is not None
        marked = None
        while True:
            if (place := self._place()) != marked:
                try:
                    self._recording.mark(marked := place)
                except ReplayError as error:
                    self._engine.fail(error)
            await anyio.sleep(_MARK_SECONDS)

    def _place(self) -> list[int]:
        timeline = self._top.timeline
        return [timeline.ticks, timeline.microstep, self._top.iterations]

    def _write(self, kind: str, subject: str, content: Any) -> None:
        assert self._recording is not None
        try:
            self._recording.write(kind, subject, content)
        except ReplayError as error:
            self._give_up(error)

    def _give_up(self, error: Exception) -> None:
        """A recording with a gap would replay wrongly, so it ends here, and so does the run."""
        assert self._recording is not None
        self._recording.broken = True
        self._engine.fail(error)

    def note(self, task: Task, choice: Any) -> None:
        self._write("choice", f"{task.name}.", [*tag_of(task), 0, choice])  # no actor's name

    def event(self, tag: Tag, port: Output[Any], value: object) -> None:
        assert self._recording is not None
        if self._recording.broken:
            return
        event: list[Any] = [*tag, self._top.iterations, port.full_name]
        try:
            if value is Mark.NOTHING:
                event.append(["nothing"])
            elif value is not Mark.END:
                event.append(codec.encode(value, f"cannot record the token of {port.full_name}"))
        except codec.CodecError as error:
            self._give_up(error)
        self._write("event", "", event)

    def _step(self, name: str, *step: object) -> None:
        self._write("source", name, [*self._place(), *step])

    def _check(self, port: str, count: int, checksum: int) -> None:
        self._write("check", port, [count, checksum])

    async def end(self, reason: Reason | None) -> None:
        if self._recording is None and reason is not None:  # stopped so soon that it never began
            await self.prepare()
        if (recording := self._recording) is None:
            return
        try:
            if not recording.broken:
                recording.write("end", "", self._ending(reason))
        finally:
            await anyio.to_thread.run_sync(recording.close)

    def _ending(self, reason: Reason | None) -> dict[str, Any]:
        level = self._top.level
        halted = reason in (None, "stopped") and isinstance(level.director, PN)
        return {
            "reason": reason or "failed",
            "place": self._place(),
            "within": self._instants == self._top.iterations,
            "moves": progress.moves(level) if halted else {},
            "results": self._results.totals(),
            "errors": [
                [str(e), *((e.actor, e.time) if isinstance(e, ActorError) else ("", 0.0))]
                for e in self._engine.errors
            ],
        }
