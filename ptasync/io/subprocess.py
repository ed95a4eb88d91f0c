"""Frames to and from another program."""

from __future__ import annotations

import os
import shutil
import signal
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import field
from functools import partial
from subprocess import DEVNULL, PIPE
from typing import Any

import anyio
from anyio.abc import Process

from ptasync.io._backoff import FAULTS
from ptasync.io._connector import SHARED, Connector, race
from ptasync.io._framing import Framing, Splitter, check_framing, frame
from ptasync.io._intake import Intake
from ptasync.kernel.logs import logger
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import traits

_GRACE = 0.5  # seconds between asking a program to end and killing it


@traits(
    not_resumable="a checkpoint cannot hold a program's state. If the program may simply start "
    "again, set this actor's `resumable` to True"
)
class Subprocess(Connector):
    """Runs a program, writes each token of `input` to it, and sends each frame that it writes.

    `args` is a list, and no shell reads it. The actor ends with the program, and fails if that
    does. When the run stops, the program and its children are killed.
    """

    resumable = False

    input = Input[Any](optional=True, feedthrough=False)
    output = Output[Any]()
    args: Sequence[str | os.PathLike[str]] = field(metadata=SHARED)
    framing: Framing = field(default="lines", kw_only=True)
    cwd: str | os.PathLike[str] | None = field(default=None, kw_only=True, metadata=SHARED)
    env: Mapping[str, str] | None = field(default=None, kw_only=True, metadata=SHARED)
    check: bool = field(default=True, kw_only=True)

    def preinitialize(self) -> None:
        super().preinitialize()
        check_framing(self.framing, self.encoding)
        listed = isinstance(self.args, list | tuple) and self.args
        if not listed or not all(isinstance(arg, str | os.PathLike) for arg in self.args):
            raise ValueError(
                'args must be a list of text, such as ["sort", "-n"]. No shell is used.'
            )
        env = {} if self.env is None else self.env
        if not isinstance(env, Mapping) or not all(isinstance(name, str) for name in env):
            raise ValueError('env must be a dict, such as {"LANG": "C"}.')
        for name, value in env.items():
            if not isinstance(value, str | os.PathLike):
                raise ValueError(f"{name} in env must be text, not {type(value).__name__}.")
        if self.cwd is not None and not os.path.isdir(self.cwd):
            raise ValueError(f"there is no directory {os.fspath(self.cwd)} to run in.")
        program = os.fspath(self.args[0])
        self._program = program.partition(" ")[0]  # a whole command line may hold a secret
        place = os.path.join(self.cwd or "", program) if os.path.dirname(program) else program
        if shutil.which(place, path=env.get("PATH")) is None:
            hint = " Give each argument as an item of its own." * (" " in program)
            raise ValueError(f"there is no program {self._program!r} that can be run.{hint}")

    async def run(self) -> None:
        with anyio.CancelScope(shield=True):  # a program that has started must be reaped
            process = await anyio.open_process(
                [os.fspath(arg) for arg in self.args],
                stdin=PIPE if self.input.connected else DEVNULL,
                stdout=PIPE if self.output.connected else None,
                stderr=None,
                cwd=self.cwd,
                env=None if self.env is None else {**os.environ, **self.env},
                start_new_session=True,
            )
        try:
            await race(partial(self._read, process), partial(self._write, process))
        finally:
            with anyio.CancelScope(shield=True):
                await _end(process)
        if status := process.returncode:
            how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
            if self.check:
                raise RuntimeError(f"{self._program} {how}. If that is no fault, set check=False.")
            logger().info("%s %s", self._program, how)

    async def _read(self, process: Process) -> None:
        if process.stdout is not None:
            splitter = Splitter(self.framing, self.max_size, self.encoding is not None)
            with self._reading(Intake(self._program)) as intake:
                intake.unfinished = lambda: len(splitter.rest)
                async for chunk in process.stdout:
                    intake.take(len(frames := splitter.feed(chunk)))
                    for data in frames:
                        await self.output.send(self._decoded(data))
                        intake.frames -= 1
                    if splitter.too_large:
                        raise ValueError(
                            f"{self._program} wrote a frame larger than max_size, {self.max_size}."
                        )
                # A last line needs no line feed, unless the program was cut short.
                status = await process.wait()
                if splitter.rest and (status < 0 or (status and self.check)):
                    lost = f"its last {len(splitter.rest)} byte(s) are dropped"
                    self._complain(self._program, f"it failed inside a frame, so {lost}")
                elif splitter.rest:
                    if self.framing == "length":
                        raise ValueError(f"{self._program} ended inside a frame.")
                    intake.unfinished = int
                    intake.take(1)
                    await self.output.send(self._decoded(bytes(splitter.rest)))
                    intake.frames = 0
        await process.wait()

    async def _write(self, process: Process) -> None:
        if process.stdin is not None:
            with suppress(*FAULTS):  # it has read all that it wants, as `head` does
                async for token in self.input:
                    await process.stdin.send(frame(token, self.framing, self.encoding))
                await process.stdin.aclose()
        await anyio.sleep_forever()


def _signal(process: Process, kill: bool) -> None:
    with suppress(ProcessLookupError, PermissionError):
        if sys.platform == "win32":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGKILL if kill else signal.SIGTERM)


async def _end(process: Process) -> None:
    for kill in (False, True):
        _signal(process, kill)
        with anyio.move_on_after(_GRACE):
            if process.stdout is not None:
                with suppress(*FAULTS):  # on a full pipe it could not end
                    async for _ in process.stdout:
                        pass
            await process.wait()
    with anyio.move_on_after(_GRACE), suppress(*FAULTS):
        await process.aclose()
