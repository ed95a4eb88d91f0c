"""`--plot` and the progress bar of `ptasync run`."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import ptasync as pt
from ptasync.actors.sinks import Gaps
from ptasync.cli.failures import UsageError, explain, writing
from ptasync.lowlevel import Level
from ptasync.runtime.listener import writer_of


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--plot", metavar="FILE", help="plot recorders and --record ports to a .png, .svg or .pdf")
    add("--no-progress", dest="progress", action="store_false", help="show no progress bar")


def check_target(option: str, file: str, *others: str | None) -> None:
    """Refuse a file that cannot be written, or that the command needs for something else."""
    path = Path(file)
    if any(other and Path(other).resolve() == path.resolve() for other in others):
        raise UsageError(f"{option} {file} would overwrite a file of this command. Name another.")
    if not path.parent.is_dir():
        raise UsageError(f"{option} {file}: there is no folder {path.parent}. Make it first.")
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise UsageError(f"{option} {file} cannot be written. Name another file.")


class _Heard(pt.Listener):
    """Keeps the tokens of one lane of a port, as a recorder would."""

    def __init__(self, name: str, lane: pt.Output[Any]) -> None:
        self.ports, self.port, self.name = [name], lane, lane.full_name
        self.events: list[tuple[float, int, Any]] = []
        self.after_gaps: list[tuple[int, float, int]] = []
        self.level: Level | None = None
        self._gaps: Gaps | None = None

    def on_token(self, port: str, time: float, microstep: int, value: Any) -> None:
        if port != self.name:
            return
        self.events.append((time, microstep, value))
        if self._gaps is None:
            self.level = writer_of(self.port).task.level
            self._gaps = Gaps(self.level)
        if self._gaps.precede():
            self.after_gaps.append((0, time, microstep))


class Pictures:
    """Made before the run, so that a plot that cannot be made costs no run."""

    def __init__(self, arguments: argparse.Namespace, model: pt.Composite) -> None:
        self._model, self._file, self._progress = model, arguments.plot, arguments.progress
        self.listeners: list[_Heard] = []
        if self._file is None:
            return
        from ptasync.observe import plot

        self._format = Path(self._file).suffix.lower()[1:]
        if self._format not in plot.FORMATS:
            suffixes = ", ".join(f".{each}" for each in plot.FORMATS)
            raise UsageError(f"--plot {self._file}: the name must end in one of {suffixes}.")
        others = arguments.model, arguments.output, arguments.record_inputs, arguments.replay
        check_target("--plot", self._file, *others)
        plot.require_matplotlib()
        names = dict.fromkeys(arguments.record)
        self.listeners = [_Heard(name, lane) for name in names for lane in model[name]]
        if not (count := len(plot.panels(model)) + len(self.listeners)):
            raise UsageError(
                "--plot has nothing to show: the model has no recorder or plotter. "
                "Add a Recorder to it, or name a port with --record actor.output."
            )
        plot.check_count(count)

    @contextmanager
    def around_run(self) -> Iterator[None]:
        """A run that fails or is interrupted is plotted as far as it got."""
        try:
            with ExitStack() as stack:
                if self._progress and os.isatty(2):
                    from ptasync.observe.progress import progress_bar

                    stack.enter_context(progress_bar(self._model))
                yield
        except BaseException:
            try:
                self._save(even_empty=False)
            except Exception as error:  # it must not hide the run's own
                print(explain(error), file=sys.stderr)
            raise
        self._save(even_empty=True)

    def _save(self, even_empty: bool) -> None:
        if self._file is None:
            return
        from ptasync.observe import plot

        panels = plot.panels(self._model)
        for heard in self.listeners:
            solved = plot.is_solved(heard.level.composite if heard.level else None)
            panels.append(
                plot.Panel(heard.name, [heard.events], solved, after_gaps=heard.after_gaps)
            )
        if panels and (even_empty or any(any(panel.channels) for panel in panels)):
            picture = plot.render(plot.figure(panels), self._format)
            with writing(self._file):
                Path(self._file).write_bytes(picture)
