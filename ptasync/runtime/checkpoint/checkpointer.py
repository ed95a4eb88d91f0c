"""When a run is saved and restored: at its start, on a timer, on request, and at its end."""

from __future__ import annotations

import json
import logging
import math
import os
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Any

import anyio
import anyio.lowlevel
import anyio.to_thread

from ptasync.directors.modal.scheduler import ModalScheduler
from ptasync.kernel.errors import ModelError, listing, require_count
from ptasync.lowlevel import Abort, Reason, RunEnded
from ptasync.runtime import codec
from ptasync.runtime.checkpoint import capture, structure
from ptasync.runtime.checkpoint.readiness import Readiness
from ptasync.runtime.checkpoint.settings import Settings
from ptasync.runtime.checkpoint.store import CheckpointError, Store
from ptasync.runtime.extension import Extension

if TYPE_CHECKING:
    from ptasync.runtime.runner import Runner

PATIENCE_SECONDS = 10.0
"""How long a save waits for the model's safe points and for its actors' hooks."""
_ENDED = "the run has ended, so there is nothing more to save."
_LOG = logging.getLogger("ptasync")


@dataclass(frozen=True)
class Checkpoints:
    """Where a run is saved, and resumed from if it has been.

    `every` is in seconds on the wall clock. With None the run is saved only at its start and end,
    and on request. The last `keep` checkpoints are kept. `pickle` stores values that are not
    plain data, and so lets whoever can write to the directory run code in this program.
    """

    directory: str | os.PathLike[str]
    every: float | None = 60.0
    _: KW_ONLY
    keep: int = 3
    pickle: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.directory, str | os.PathLike) or not os.fspath(self.directory):
            raise ModelError(f"checkpoints need the path of a directory, not {self.directory!r}.")
        every = self.every
        if every is not None and not (isinstance(every, Real) and 0 < every < math.inf):
            raise ModelError(
                f"Checkpoints: every must be a positive number of seconds or None, not {every!r}."
            )
        require_count("Checkpoints", "keep", self.keep)


class OtherParts:
    """What the rest of a run that spans processes adds to a checkpoint. Here there is no rest."""

    def late(self) -> list[str]:
        """Their processes that cannot be saved where they are."""
        return []

    async def ask(self) -> None:
        """Have them capture their states."""

    def agree(self) -> bool:
        """Whether those states, and this process's as it is now, make up one state."""
        return True

    def merge(self, state: dict[str, Any]) -> dict[str, Any]:
        return state


class Checkpointer(Extension):
    def __init__(self, run: Runner, options: str | os.PathLike[str] | Checkpoints) -> None:
        self.options = options if isinstance(options, Checkpoints) else Checkpoints(options)
        self._run, self._elaboration, self._engine = run, run.elaboration, run.engine
        self._refuse_obstacles()
        self.directory = Path(self.options.directory).absolute()
        self._store = Store(self.directory, self.options.keep)
        self._structure: dict[str, str] = structure.describe(self._elaboration)
        self._readiness = Readiness(self._elaboration, self.options.pickle)
        self.others = OtherParts()
        self.settings = Settings(self.options.pickle)
        self.patience = PATIENCE_SECONDS
        self._bookmarks: list[tuple[Sequence[str], Callable[[], Any], Callable[[Any], None]]] = []
        self.changes_owed: set[object] = set()  # asked for by firings that are over
        self.progress: dict[str, int] = {}  # of each task, by the last save
        self.found: tuple[Path, dict[str, Any]] | None = None
        self._begun, self._stop = anyio.Event(), anyio.Event()
        self._saving, self._writing, self._closing = anyio.Lock(), anyio.Lock(), anyio.Lock()
        self._timer = anyio.CancelScope()
        self.live = False  # it has begun, and has not yet saved for the last time

    def bookmark(
        self, keys: Sequence[str], tell: Callable[[], Any], seek: Callable[[Any], None]
    ) -> None:
        """Save a place in something outside the model, which any of `keys` identifies.

        A resumed run calls `seek` with that place, or with None if the checkpoint has none.
        """
        self._bookmarks.append((keys, tell, seek))

    def _refuse_obstacles(self) -> None:
        if obstacles := list(capture.obstacles(self._elaboration, self.options.pickle)):
            raise ModelError("this model cannot keep checkpoints: " + listing(obstacles, "\n"))

    async def prepare(self) -> None:
        self._store.open()
        if (newest := self._store.newest()) is not None:
            path, body = newest
            finished, state = self._read(path, body)
            self.settings.load(state)
            places = state.get("bookmarks", {})
            for keys, _, seek in self._bookmarks:
                seek(next((places[key] for key in keys if key in places), None))
            if finished is not None:
                _LOG.warning(
                    "%s holds a run that has finished. To run again, empty it.", path.parent
                )
                capture.load_results(self._elaboration, state)
                self._run.reason = finished
                self._run.halt()
                await anyio.lowlevel.checkpoint()
            self.found = path, state
            if state["seed"] is not None:
                self._engine.seed = state["seed"]
        self._readiness.attach()

    def _read(self, path: Path, body: bytes) -> tuple[Reason | None, dict[str, Any]]:
        try:
            saved = json.loads(body)
            if saved["fingerprint"] != structure.fingerprint(self._structure):
                raise CheckpointError(
                    f"{path} is of a different model: "
                    f"{structure.differences(saved['structure'], self._structure)}. "
                    "Run the model that wrote it, or use an empty directory."
                )
            state = codec.decode(saved["state"], "state", pickle=self.options.pickle)
            return saved["finished"], state
        except (codec.CodecError, ValueError, KeyError, TypeError, RecursionError) as error:
            raise CheckpointError(f"cannot resume from {path}: {error}") from error

    async def begin(self) -> None:
        if self.found is None:
            self._refuse_obstacles()  # `initialize` has filled more fields
            # A crash before the first save must also find, say, how long an output file was.
            await self._store_body(await self._capture())
        else:
            (path, state), self.found = self.found, None
            await capture.load(self._elaboration, state)
            _LOG.info("resumed from %s at time %s.", path, self._run.top.timeline.seconds)
        self.live = True
        self._begun.set()
        self._engine.group.start_soon(self._save_regularly, name="checkpoints")
        self._engine.group.start_soon(self._save_on_stop, name="the last checkpoint")

    async def save(self) -> None:
        """Bring the run to a standstill, and return once that state is on the disk."""
        if self._run.done:  # any event loop may ask, so it must not touch this one's locks
            raise CheckpointError(_ENDED)
        await self._begun.wait()
        async with self._saving:
            if not self.live or self._run.done:
                raise CheckpointError(_ENDED)
            try:
                with anyio.move_on_after(self.patience) as timer:
                    async with self._engine.rest.whole(self._is_ready):
                        body = await self._capture()
            except RunEnded:
                raise _Overtaken("the run ended before it could be saved.") from None
            if timer.cancelled_caught:
                raise self._overdue()
            await self._store_body(body)

    @asynccontextmanager
    async def between_saves(self) -> AsyncIterator[None]:
        """For a change to a process network, which does not itself wait for a standstill."""
        await self._begun.wait()
        async with self._engine.rest.lock:
            yield

    def _late(self) -> list[str]:
        return self._readiness.late() + self.others.late()

    def _is_ready(self) -> bool:
        return not (self.live and (self._late() or self.changes_owed))

    def _overdue(self, who: str | None = None) -> CheckpointError:
        if who is None:
            late = [repr(name) for name in self._late()]
            who = f"{listing(late)} came to no safe point" if late else "an actor was busy"
        return CheckpointError(
            f"no checkpoint was saved: {who} for {self.patience:g} s. "
            "The earlier ones are untouched."
        )

    def give_up(self, blocker: str) -> None:
        """A signal breaks into an actor, whose state is then no use."""
        if self.live and not self._engine.errors:
            self._engine.errors.append(self._overdue(f"{blocker!r} held up the stop"))

    async def _capture(self) -> bytes:
        while True:
            await self.others.ask()
            await self._readiness.reach()
            if self.others.agree():
                return self._encode(None)

    def _encode(self, finished: Reason | None) -> bytes:
        top = self._run.top
        # An actor that a signal has broken into fails without an error.
        broken = not isinstance(top, ModalScheduler) and any(
            task.outcome == "failed" for task in top.level.tasks
        )
        if finished is None and (broken or self._engine.errors or self._engine.stopping):
            raise _Overtaken("the run ended before it could be saved.")
        state = self.others.merge(capture.save(self._elaboration, over=finished is not None))
        self.settings.save(state)
        self.progress = capture.progress(self._elaboration, state)
        try:
            state["bookmarks"] = {}
            for keys, tell, _ in self._bookmarks:
                state["bookmarks"] |= dict.fromkeys(keys, tell())
            encoded = codec.encode(state, "", pickle=self.options.pickle)
        except (codec.CodecError, OSError) as error:
            raise CheckpointError(f"no checkpoint was saved, because of {error}") from None
        document = {
            "time": top.timeline.seconds,
            "finished": finished,
            "fingerprint": structure.fingerprint(self._structure),
            "structure": self._structure,
            "state": encoded,
        }
        return json.dumps(document, separators=(",", ":")).encode() + b"\n"

    async def _store_body(self, body: bytes) -> None:
        async with self._writing:
            await anyio.to_thread.run_sync(self._store.write, body)

    async def _save_regularly(self) -> None:
        self._engine.new_cursor()
        took = 0.0
        with self._timer:
            while (every := self.options.every) is not None:
                await anyio.sleep(max(every, took))  # saving never takes most of the time
                began = monotonic()
                try:
                    await self.save()
                except (_Overtaken, Abort):
                    return
                except CheckpointError as error:  # a full disk must not stop a controller
                    _LOG.error("%s", error)
                took = monotonic() - began

    def takes_over_stop(self) -> bool:
        """True if the run is to be saved first. It is then halted from here."""
        engine = self._engine
        if not self.live or engine.errors or engine.concluding or engine.stopping:
            return False
        engine.rest.hold(self)  # at once: each turn of the loop may cost a slow actor's firing
        self._stop.set()
        return True

    async def _save_on_stop(self) -> None:
        self._engine.new_cursor()
        await self._stop.wait()
        self._timer.cancel()

        async def save() -> None:
            async with self._engine.rest.whole(self._is_ready):
                if self.live:
                    await self._save_last()
                    self._engine.interrupted = True
                    self._run.reason = self._run.reason or "stopped"
                    self._run.halt()
                await anyio.sleep_forever()  # nothing may move between here and the halt

        await self._patiently(save)
        self._engine.interrupted = True
        self._run.halt()

    async def at_limit(self) -> None:
        """The top director has returned, and a run with a later limit may go on from here."""
        self._timer.cancel()
        self._engine.rest.hold(self)
        await self._patiently(self._save_last)

    async def _save_last(self) -> None:
        async with self._closing:  # a stop may meet the limit
            if self.live:
                body = await self._capture()
                with anyio.CancelScope(shield=True):
                    await self._store_body(body)
                self.live = False

    async def _patiently(self, save: Callable[[], Any]) -> None:
        try:
            with anyio.move_on_after(self.patience) as timer:
                await save()
            if timer.cancelled_caught and self.live and not self._engine.errors:
                raise self._overdue()
        except (RunEnded, _Overtaken, Abort):
            pass
        except CheckpointError as error:
            self._engine.errors.append(error)

    async def end(self, reason: Reason | None) -> None:
        """A run is marked as finished only now, since its wrapups are part of its work."""
        over = reason in ("finished", "deadlock") or (reason and self._engine.concluding)
        try:
            if over and self.live:
                await self._store_body(self._encode(reason))
        finally:
            self.live = False
            self._begun.set()
            async with self._writing:  # `save` may be called from outside the run's tasks
                self._store.close()


class _Overtaken(CheckpointError):
    """The run ended or failed first."""
