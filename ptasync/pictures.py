"""`draw` and `plot`, which import what they need when they are first called."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

from ptasync.kernel.composite import Composite
from ptasync.kernel.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ptasync.actors.sinks import Recorder


def draw(model: Composite, format: Literal["svg", "dot", "mermaid"] | str = "svg") -> str:
    """Return a diagram of a model, or of a composite in one, as text."""
    from ptasync.observe import draw as drawing

    if not isinstance(model, Composite):
        raise ModelError(f"draw() takes a Composite, and {model!r} is not one.")
    if format not in drawing.FORMATS:
        raise ModelError(f"the format is 'svg', 'dot' or 'mermaid', not {format!r}.")
    return drawing.FORMATS[format](model)


def plot(model: Composite | Recorder[Any]) -> Figure:
    """Return a matplotlib figure of a recorder, or of all those in a model that has run."""
    from ptasync.actors.sinks import Recorder
    from ptasync.observe import plot as plotting

    if not isinstance(model, Composite | Recorder):
        raise ModelError(f"plot() takes a Composite or a Recorder, and {model!r} is neither.")
    if not (panels := plotting.panels(model)):
        raise ModelError(f"{model.lowlevel.label!r} has no recorder to plot. Add a Recorder to it.")
    return plotting.figure(panels)


def _repr_svg_(model: Composite) -> str:
    return draw(model)


# Jupyter looks for this method. It is given from here because the kernel knows nothing of drawing.
Composite._repr_svg_ = _repr_svg_  # type: ignore[attr-defined]
