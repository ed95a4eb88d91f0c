"""`--plot` and the progress bar of `ptasync run`."""

from __future__ import annotations

import argparse
import os
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import ptasync as pt
from ptasync.cli.failures import UsageError, explain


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
    def __init__(self, ports: list[str]) -> None:
        self.ports = ports
        self.events: defaultdict[str, list[tuple[float, int, Any]]] = defaultdict(list)

    def on_token(self, port: str, time: float, microstep: int, value: Any) -> None:
        self.events[port].append((time, microstep, value))


class Pictures:
    """Made before the run, so that a plot that cannot be made costs no run."""

    def __init__(self, arguments: argparse.Namespace, model: pt.Composite) -> None:
        self._model, self._file, self._progress = model, arguments.plot, arguments.progress
        self._heard = _Heard(arguments.record)
        self.listeners: list[pt.Listener] = []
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
        self._ports = [lane for name in dict.fromkeys(arguments.record) for lane in model[name]]
        if not (count := len(plot.panels(model)) + len(self._ports)):
            raise UsageError(
                "--plot has nothing to show: the model has no recorder or plotter. "
                "Add a Recorder to it, or name a port with --record actor.output."
            )
        plot.check_count(count)
        if self._ports:
            self.listeners.append(self._heard)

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
        for port in self._ports:
            name = port.full_name
            panels.append(plot.Panel(name, [self._heard.events[name]], plot.is_solved(port._owner)))
        if panels and (even_empty or any(any(panel.channels) for panel in panels)):
            Path(self._file).write_bytes(plot.render(plot.figure(panels), self._format))
