"""One try at a change: it ends with all of it made, or with the model as it was."""

from __future__ import annotations

import logging
from collections.abc import Awaitable, Callable
from copy import deepcopy
from typing import Any

import anyio

from ptasync.kernel.channel import read_only
from ptasync.kernel.composite import Composite, check_types
from ptasync.kernel.elaboration import Elaboration, check_processes, free, origin
from ptasync.kernel.errors import ModelError
from ptasync.kernel.fields import is_ours
from ptasync.kernel.task import CURSOR
from ptasync.lowlevel import Abort, Busy, Channel, Refit, Task, UndoLog
from ptasync.runtime.change.editor import Editor
from ptasync.runtime.change.request import Change
from ptasync.runtime.change.wiring import Wiring
from ptasync.runtime.checkpoint.settings import Settings, refuse
from ptasync.runtime.runner import wrap_up

_UNFIT = "they would no longer fit the model that the program builds"

Settle = Callable[[Refit, set[Task]], Awaitable[None]]
"""Brings the tasks that a change concerns to rest, but for those whose work may be lost."""


class Attempt:
    """Whenever it waits, its edits are undone, so whatever runs meanwhile sees the old model."""

    def __init__(
        self, running: Elaboration, change: Change, home: Composite, saved: Settings | None
    ) -> None:
        self._running, self._change = running, change
        self._saved = saved  # if the run keeps checkpoints
        self._undo = UndoLog()
        self._editor = Editor(running.levels[0].composite, home, self._undo)
        self._wiring = Wiring(running, self._editor, self._undo)
        self._discarded: dict[str, int] = {}

    async def make(self, settle: Settle | None = None) -> None:
        token = self._running.engine.new_cursor()
        try:
            try:
                await self._prepare(settle)
            except BaseException:
                with anyio.CancelScope(shield=True):
                    await self._take_back()
                raise
            with anyio.CancelScope(shield=True):
                await self._commit()
        finally:
            self._running.joining.clear()
            CURSOR.reset(token)

    async def _prepare(self, settle: Settle | None) -> None:
        wiring, undo = self._wiring, self._undo
        for edit in self._change._edits:
            edit(self._editor)
        self._editor.finish()
        if self._saved is not None:
            if self._editor.added or self._editor.removed or self._editor.rewired:
                refuse("add, remove or rewire actors", _UNFIT)
            self._saved.check(self._editor.values.values())
        wiring.build()
        await self._at_rest(settle)
        for refit in wiring.refits.values():
            refit.catch_up()
        wiring.plan()
        check_processes(wiring.added)
        if self._saved is not None and any(r.delta.reshaped for r in wiring.refits.values()):
            refuse("change how an actor uses its ports, such as its rates", _UNFIT)
        self._check()
        if wiring.added:
            undo.undo()
            self._running.joining.update(wiring.added, wiring.tasks)
            for task in wiring.added:
                await _initialize(task)
            undo.redo()
            await self._at_rest(settle)
            self._check()

    async def _at_rest(self, settle: Settle | None) -> None:
        if settle is not None and self._wiring.refits:
            self._undo.undo()
            await settle(self._wiring.refits[self._running.levels[0]], self._wiring.doomed)
            self._undo.redo()

    def _check(self) -> None:
        """Find every waiting token a place to go."""
        wiring = self._wiring
        self._discarded.clear()
        for entity in wiring.leaving.values():
            if (task := wiring.task_of(entity)) is not None:
                self._check_leaving(task)
        for refit in wiring.refits.values():
            delta = refit.delta
            delta.arrivals = {channel: [] for channel in delta.linked}
            served: dict[Channel, Channel] = {}
            for channel in delta.closed:
                self._hand_on(refit, channel, served)
            for channel in delta.linked:
                delta.arrivals[channel] += map(read_only, wiring.initial_tokens(channel, delta))
            for channel, tokens in delta.arrivals.items():
                tokens[:] = map(deepcopy, tokens) if channel.copies else tokens
            refit.check()

    def _hand_on(self, refit: Refit, channel: Channel, served: dict[Channel, Channel]) -> None:
        port, wiring, tokens = channel.target, self._wiring, refit.queued(channel)
        heirs = (heir for heir in wiring.heirs.get(port, ()) if heir.task.outcome is None)
        links = [h.channel for h in heirs if h.channel and h.task.level is refit.level]
        if links or port in wiring.expendable:
            refit.delta.provided.add(port)
        if not links:
            if tokens and not channel.abandoned:
                self._lose(port.full_name, len(tokens), port in wiring.expendable)
            return
        for link in links:
            twin = served.setdefault(link, channel)
            if twin is not channel and twin.source is channel.source:
                # Two readers of one stream become one, which must get each token once.
                if len(refit.queued(twin)) != len(tokens):
                    raise Busy(f"{twin.name} and {channel.name} are at different tokens.")
                continue
            if tokens:
                check_types(origin(channel.source), link.target)
            refit.delta.arrivals.setdefault(link, []).extend(tokens)

    def _check_leaving(self, task: Task) -> None:
        wiring, doomed = self._wiring, task in self._wiring.doomed
        refit = wiring.refits.get(task.level) or task.level.scheduler.refit()  # or all of it goes
        inside = None if task.inner is None else task.inner.refit()
        for channel in () if inside is None else inside.level.channels:
            assert inside is not None
            count = len(inside.queued(channel)) - len(channel.initial) - len(channel.source.initial)
            if count > 0 and not channel.abandoned:
                self._lose(channel.target.full_name, count, doomed)
        if doomed or task.outcome is not None:
            return
        fed = task.actor is not None and any(c.target.task is task for c in self._feeds(task))
        if fed and task.requests and not task.is_process:
            raise ModelError(
                f"{task.name!r} has events pending, which would be lost with it. Disconnect its "
                "feed and remove it once they have left, or give discard=True."
            )
        if refit.at_work(task) and (fed or not task.is_process or refit.unsent(task)):
            raise Busy(
                f"{task.name!r} is at work on a token, which would be lost with it. Try again "
                "later, or give discard=True."
            )

    def _feeds(self, task: Task) -> list[Channel]:
        refit = self._wiring.refits.get(task.level)
        return task.channels_in() if refit is None else refit.delta.closed

    def _lose(self, where: str, count: int, allowed: bool) -> None:
        if not allowed:
            raise ModelError(
                f"{count} token{'s' * (count != 1)} waiting at {where} would be lost. Use "
                "replace(), or remove(forward=) with a live input of the same level, or give "
                "discard=True."
            )
        self._discarded[where] = count

    async def _take_back(self) -> None:
        wiring = self._wiring
        self._undo.undo()
        for task in (*wiring.added, *wiring.tasks):
            if task.initialized and task.actor is not None:
                task.catch = _log_only
                await wrap_up(task)
            task.timeline.withdraw_all(task)
            if task.initialized:
                task.finish()
        wiring.undo()
        wiring.presets.undo()
        self._editor.disown()

    async def _commit(self) -> None:
        wiring, running, change = self._wiring, self._running, self._change
        refits = list(wiring.refits.values())
        leaving = list(filter(None, map(wiring.task_of, wiring.leaving.values())))
        for refit in reversed(refits):
            refit.commit()
            running.engine.probes.scheduled(refit.scheduler)
        for task in leaving:
            task.timeline.withdraw_all(task)
            if task.inner is not None:
                running.levels.remove(task.inner.level)
                running.schedulers.remove(task.inner)
        running.levels += wiring.levels
        running.schedulers += wiring.schedulers
        running.entities |= wiring.entities
        running.joining.clear()
        if self._saved is not None:
            self._saved.note(self._editor.values.values())
        for actor, values in wiring.merely_set:
            if values and not is_ours(type(actor)):  # ours declare it
                running.engine.runner.unread.watch(actor, values)
        change.made, change.discarded = True, sum(self._discarded.values())
        for where, count in self._discarded.items():
            logging.getLogger("ptasync").warning("discarded %d token(s) at %s", count, where)
        if any(refit.delta.restructures for refit in refits) or wiring.leaving or wiring.entities:
            running.engine.revision += 1
            reshaped = [task for refit in refits for task in refit.delta.reshaped]
            running.engine.probes.change([*wiring.added, *wiring.tasks, *reshaped])
        await self._wrap_up(leaving)
        for refit in reversed(refits):
            await refit.resume()
            if (owner := refit.level.owner) is not None and owner.outcome is None:
                refit.scheduler.request_deadline()

    async def _wrap_up(self, leaving: list[Task]) -> None:
        """Before their successors begin, which may want the same address or file."""
        running = self._running
        for task in leaving:
            if task.fiber is not None:
                task.fiber.cancel()
                await task.fiber.close()
        for task in reversed(leaving):
            if task.inner is not None:
                await task.inner.close()
            elif task.initialized:
                await wrap_up(task)
            task.finish(task.outcome or "done")
        for entity in self._wiring.leaving.values():
            del running.entities[id(entity)]
            free(entity)
        for entity in self._editor.removed:
            entity.lowlevel.parent = None


async def _initialize(task: Task) -> None:
    failures: list[BaseException] = []

    def catch(error: BaseException) -> bool:
        failures.append(error)
        return True

    usual, task.catch = task.catch, catch
    try:
        await task.initialize()
    except Abort:
        if not failures:
            raise
    finally:
        task.catch = usual
    if failures:
        cause: Any = failures[0].__cause__ or failures[0]
        raise ModelError(f"{task.name!r} could not be initialized: {failures[0]}") from cause


def _log_only(error: BaseException) -> bool:
    logging.getLogger("ptasync").error("while a refused change was taken back: %s", error)
    return True
