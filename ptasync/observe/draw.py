"""Diagrams of a model, as text in each format."""

from __future__ import annotations

import re
import subprocess
import sys
from collections.abc import Callable

from ptasync.kernel.composite import Composite
from ptasync.kernel.errors import Error
from ptasync.observe.draw_dot import dot
from ptasync.observe.draw_mermaid import mermaid

LAYOUT_SECONDS = 60

# pygraphviz's wheel holds Graphviz as a library. It gets a process of its own because that C code
# cannot be interrupted, is not safe in threads, and may complain about fonts on standard error.
_LAY_OUT = """
import sys, pygraphviz
graph = pygraphviz.AGraph(string=sys.stdin.buffer.read().decode())
sys.stdout.buffer.write(graph.draw(format="svg", prog="dot"))
"""
_INSTEAD = "Draw one of its composites with pt.draw(), or choose the format dot or mermaid."


def svg(model: Composite) -> str:
    command, name = [sys.executable, "-P", "-c", _LAY_OUT], model.lowlevel.label
    try:
        done = subprocess.run(
            command, input=dot(model).encode(), capture_output=True, timeout=LAYOUT_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise Error(f"laying out {name!r} took over {LAYOUT_SECONDS} s. {_INSTEAD}") from None
    text = done.stdout.decode()
    if done.returncode or "<svg" not in text:
        *_, why = ["Graphviz failed", *done.stderr.decode(errors="replace").strip().splitlines()]
        raise Error(f"cannot lay out {name!r}: {why.rstrip('.')}. {_INSTEAD}")
    # Titles and comments hold only the serial numbers that stand for names in the DOT text.
    return re.sub(r"<title>.*?</title>\n?|<!--.*?-->\n?", "", text[text.index("<svg") :])


FORMATS: dict[str, Callable[[Composite], str]] = {"svg": svg, "dot": dot, "mermaid": mermaid}
