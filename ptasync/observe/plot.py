"""Plots of what recorders hold: a panel for each."""

from __future__ import annotations

import dataclasses
import io
import math
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ptasync.actors.sinks import (
    MultiRecorder,
    PlotStyle,
    Recorder,
    events_after_gaps,
    events_by_lane,
)
from ptasync.kernel.composite import Composite
from ptasync.kernel.entity import Entity
from ptasync.kernel.errors import Error, ModelError
from ptasync.observe.graph import walk
from ptasync.observe.texts import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMATS = ("png", "svg", "pdf", "jpg", "jpeg", "webp", "eps")
MOST_PANELS = 48
_MOST_CURVES = 10  # the colours; a wider token is shown as an image
_MOST_WORDS = 20  # distinct texts on an axis
_MOST_MARKERS = 120
_MOST_STEMS = 2000
_MOST_BINS = 1000
_HUGE = 1e300  # an axis that reaches further overflows

Event = tuple[float, int, Any]
Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Panel:
    """`solved` says that the tokens come from a level with a solver.

    There, `after_gaps` has the channel, time and microstep of each token that follows an absence.
    """

    title: str
    channels: Sequence[Sequence[Event]]
    solved: bool
    style: PlotStyle = dataclasses.field(default_factory=PlotStyle)
    after_gaps: Collection[tuple[int, float, int]] = ()


def require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise Error(
            "a plot needs matplotlib, which is not installed. "
            "In your clone of ptasync, run: pip install '.[plot]'"
        )


def panels(model: Composite | Recorder[Any]) -> list[Panel]:
    found = [model] if isinstance(model, Recorder) else walk(model)
    return [_panel(each) for each in found if isinstance(each, Recorder)]


def _panel(recorder: Recorder[Any]) -> Panel:
    style = recorder.plot_style() if isinstance(recorder, MultiRecorder) else PlotStyle()
    lanes, after_gaps = events_by_lane(recorder), events_after_gaps(recorder)
    return Panel(recorder.lowlevel.label, lanes, is_solved(recorder), style, after_gaps)


def is_solved(entity: Entity | None) -> bool:
    while entity is not None:
        director = entity.director if isinstance(entity, Composite) else None
        if director is not None and (has := getattr(director, "has_solver", False)) is not None:
            return bool(has)
        entity = entity.lowlevel.parent
    return False


def check_count(count: int) -> None:
    if count > MOST_PANELS:
        raise ModelError(
            f"a plot holds {MOST_PANELS} panels, and this one would have {count}. "
            "Give pt.plot() a part of the model, or one recorder."
        )


def figure(shown: Sequence[Panel]) -> Figure:
    """It is not one of pyplot's, so it needs no display and no closing."""
    require_matplotlib()
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    check_count(len(shown))
    columns = math.ceil(len(shown) / 6) if len(shown) <= 18 else 4
    rows = math.ceil(len(shown) / columns)
    with rc_context({"text.usetex": False}):
        made = Figure(figsize=(8 * columns, 1.6 + 2.2 * rows), dpi=120, layout="constrained")
        timed: Axes | None = None
        for index, panel in enumerate(shown):
            axes = made.add_subplot(rows, columns, index + 1)
            if _fill(axes, panel):
                if timed is not None:
                    axes.sharex(timed)
                    axes.autoscale(axis="x")
                timed = timed or axes
    return made


def render(made: Figure, format: str) -> bytes:
    data = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        made.savefig(data, format=format)
    return data.getvalue()


def _fill(axes: Axes, panel: Panel) -> bool:
    """Returns whether the horizontal axis is time."""
    axes.set_title(printable(panel.title), loc="left", size=11, weight="bold", parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92")
    axes.set_axisbelow(True)
    events = [event for channel in panel.channels for event in channel]
    kind = panel.style.kind
    if kind == "auto":
        kind = "timed" if panel.solved or any(time for time, _, _ in events) else "sequence"
    words = _words(token for _, _, token in events) if kind in ("timed", "sequence") else {}
    named: list[tuple[Any, str]] = []
    for index, channel in enumerate(panel.channels):
        if not channel:
            continue
        given = panel.style.legend[index] if index < len(panel.style.legend) else ""
        name = given or (f"channel {index}" if len(panel.channels) > 1 else "")
        tokens = [words[str(t)] if words else t for _, _, t in channel]
        if kind == "xy":
            named.append((_xy(axes, tokens), name))
        elif kind == "histogram":
            named.append((_histogram(axes, tokens, panel.style), name))
        elif kind in ("array", "bars"):
            named.append((_last_array(axes, tokens[-1], panel, index), name))
        else:
            curves = _curves(axes, panel, index, tokens, kind == "timed", bool(words))
            named += [(artist, f"{name} {part}".strip()) for artist, part in curves]
    if words:
        axes.set_yticks(range(len(words)), [printable(w, 30) for w in words], parse_math=False)
    if not any(artist is not None for artist, _ in named):
        note = f"no numbers in its {len(events):,} tokens" if events else "no tokens"
        axes.text(0.5, 0.5, note, ha="center", color="0.4", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[], xlabel="", ylabel="")
        return False
    if named := [pair for pair in named if pair[0] is not None and pair[1]][:_MOST_CURVES]:
        # Named afterwards, since matplotlib leaves out a label that begins with an underscore.
        artists = [artist for artist, _ in named]
        legend = axes.legend(
            artists, ["?"] * len(named), loc="upper left", bbox_to_anchor=(1, 1), frameon=False
        )
        for text, (_, name) in zip(legend.get_texts(), named, strict=True):
            text.set(text=printable(name, 30), parse_math=False)
    return kind == "timed"


def _words(tokens: Iterable[Any]) -> dict[str, int]:
    """A height for each of a few texts or truth values, if the tokens are only such."""
    found: dict[str, int] = {}
    for token in tokens:
        if isinstance(token, bool | np.bool_):
            found = found or {"False": 0, "True": 1}
        elif not isinstance(token, str):
            return {}
        found.setdefault(str(token), len(found))
        if len(found) > _MOST_WORDS:
            return {}
    return found


def _parts(token: Any, name: str = "", depth: int = 0) -> Iterator[tuple[str, float]]:
    """The numbers in a token, each with its place in it."""
    members: Iterable[tuple[str, Any]]
    if isinstance(token, str | bytes) or depth > 4:
        return
    if isinstance(token, np.ndarray):
        token = token.tolist()
    if isinstance(token, Mapping):
        members = ((f"{name} {key}".strip(), value) for key, value in token.items())
    elif dataclasses.is_dataclass(token) or hasattr(token, "_asdict"):
        keys = getattr(token, "_fields", None) or [f.name for f in dataclasses.fields(token)]
        members = ((f"{name} {key}".strip(), getattr(token, key, None)) for key in keys)
    elif isinstance(items := getattr(token, "rows", token), Sequence):  # MoML's matrices have rows
        members = ((f"{name}[{index}]", value) for index, value in enumerate(items))
    elif isinstance(token, complex | np.complexfloating):
        members = [(f"{name} real".strip(), token.real), (f"{name} imag".strip(), token.imag)]
    else:
        try:
            number = float(token)
        except (TypeError, ValueError, OverflowError):
            return
        yield name, number if abs(number) < _HUGE else math.nan
        return
    for inner, value in members:
        yield from _parts(value, inner, depth + 1)


def _columns(tokens: Sequence[Any]) -> dict[str, Floats]:
    """A curve for each part of the tokens, with NaN where one lacks that part."""
    columns: dict[str, Floats] = {}
    most = max(_MOST_CURVES + 1, 10**7 // len(tokens))  # records may never repeat a key
    for row, token in enumerate(tokens):
        for name, number in _parts(token):
            if name not in columns:
                if len(columns) == most:
                    continue
                columns[name] = np.full(len(tokens), math.nan)
            columns[name][row] = number
    return columns


def _numbers(token: Any) -> Floats:
    return np.array([number for _, number in _parts(token)], float)


def _curves(
    axes: Axes, panel: Panel, channel: int, tokens: Sequence[Any], timed: bool, stepped: bool
) -> Iterator[tuple[Any, str]]:
    style, events, columns = panel.style, panel.channels[channel], _columns(tokens)
    if timed:
        x = np.array([time for time, _, _ in events])
    else:
        x = style.origin + style.unit * np.arange(len(events), dtype=np.float64)
        axes.locator_params("x", integer=style.unit == 1)
    axes.set_xlabel("time (s)" if timed else "token" if style.unit == 1 else "")
    if len(columns) > _MOST_CURVES:
        yield _image(axes, x, np.array(list(columns.values())), timed), ""
        return
    after_gaps = set(panel.after_gaps)
    begins = np.array([(channel, time, step) in after_gaps for time, step, _ in events])
    for name, y in columns.items():
        if not timed:
            yield _sequence(axes, x, y, stepped), name
        else:
            yield _waveform(axes, x, y, begins) if panel.solved else _stems(axes, x, y), name


def _image(axes: Axes, x: Floats, rows: Floats, timed: bool) -> Any:
    """A column reaches halfway to its neighbours. With none, it must be given a width."""
    edges = np.concatenate([x[:1], (x[:-1] + x[1:]) / 2, x[-1:]])
    if x[0] == x[-1]:
        half = abs(x[0]) / 100 if timed and x[0] else 0.5
        edges += np.linspace(-half, half, len(edges))
    else:
        edges[[0, -1]] = 2 * x[[0, -1]] - edges[[1, -2]]
    image = axes.pcolormesh(edges, np.arange(len(rows) + 1) - 0.5, rows, rasterized=True)
    axes.figure.colorbar(image, ax=axes, pad=0.01)
    axes.set_ylabel("element")
    return image


def _isolated(y: Floats) -> NDArray[np.bool_]:
    """The points with a gap on both sides, which a line does not show."""
    gaps: NDArray[np.bool_] = np.pad(np.isnan(y), 1, constant_values=True)
    return gaps[:-2] & ~gaps[1:-1] & gaps[2:]


def _sequence(axes: Axes, x: Floats, y: Floats, stepped: bool = False) -> Any:
    marked = None if len(x) <= _MOST_MARKERS else _isolated(y)
    marker = "o" if marked is None or marked.any() else ""
    steps = "steps-post" if stepped else "default"
    return axes.plot(
        x, y, marker=marker, markevery=marked, markersize=3.5, linewidth=1.2, drawstyle=steps
    )[0]


def _waveform(axes: Axes, x: Floats, y: Floats, begins: NDArray[np.bool_]) -> Any:
    """A piece of the signal that lasts no time is events. The others are lines.

    A line breaks where one time has two values, and a dotted one shows the jump.
    """
    piece = np.cumsum(begins)
    lasts = np.isin(piece, piece[1:][(np.diff(x) > 0) & ~begins[1:]]) & ~_isolated(y)
    if not lasts.any():
        return _stems(axes, x, y)
    alone = x[~lasts], y[~lasts]
    x, y, begins = x[lasts], y[lasts], begins[lasts]
    jumps = (np.diff(x) == 0) & (np.diff(y) != 0)
    cuts = np.flatnonzero(jumps | begins[1:]) + 1
    (line,) = axes.plot(np.insert(x, cuts, x[cuts]), np.insert(y, cuts, math.nan), linewidth=1.5)
    if jumps.any():
        ends = y[:-1][jumps], y[1:][jumps]
        axes.vlines(x[1:][jumps], *ends, line.get_color(), "dotted", linewidth=1.2)
    if len(alone[0]):
        _stems(axes, *alone, line.get_color())
    return line


def _stems(axes: Axes, x: Floats, y: Floats, color: Any = None) -> Any:
    size = 5 if len(x) <= _MOST_MARKERS else 2
    (heads,) = axes.plot(
        x, y, "o", color=color, markersize=size, rasterized=len(x) > 10 * _MOST_STEMS
    )
    if len(x) <= _MOST_STEMS:  # more would be a solid block
        axes.vlines(x, 0, y, heads.get_color(), linewidth=size / 4, alpha=0.7)
        axes.axhline(0, color="0.6", linewidth=0.8, zorder=1)
    return heads


def _xy(axes: Axes, pairs: Sequence[Any]) -> Any:
    axes.set(xlabel="x", ylabel="y")
    if isinstance(pairs[-1][0], Sequence):
        x, y = map(_numbers, pairs[-1])
        return _sequence(axes, x[: len(y)], y[: len(x)]) if len(x) and len(y) else None
    columns = _columns(pairs)
    if "[0]" not in columns or "[1]" not in columns:
        return None
    return _sequence(axes, columns["[0]"], columns["[1]"])


def _histogram(axes: Axes, tokens: Sequence[Any], style: PlotStyle) -> Any:
    numbers = _numbers(tokens)
    if not len(numbers := numbers[np.isfinite(numbers)]):
        return None
    low, high = float(numbers.min()), float(numbers.max())
    # Bins must be few enough to draw, and wide enough for floats to tell their edges apart.
    width = max(style.unit, (high - low) / _MOST_BINS, max(abs(low), abs(high), 1e-200) * 1e-12)
    start = low - (low - style.origin) % width
    counts = np.bincount(np.floor((numbers - start) / width).astype(int))
    axes.set(xlabel="value", ylabel="count")
    axes.locator_params("y", integer=True)
    edges = start + width * np.arange(len(counts) + 1)
    return axes.stairs(counts, edges, fill=True, alpha=0.7)


def _last_array(axes: Axes, token: Any, panel: Panel, channel: int) -> Any:
    if not len(y := _numbers(token)):
        return None
    x = panel.style.origin + panel.style.unit * np.arange(len(y), dtype=np.float64)
    if panel.style.unit == 1:
        axes.set_xlabel("element")
        axes.locator_params("x", integer=True)
    if panel.style.kind == "array":
        return _sequence(axes, x, y)
    width = 0.8 / len(panel.channels)
    return axes.bar(x - 0.4 + (channel + 0.5) * width, y, width)
