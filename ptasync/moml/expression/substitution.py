"""`$name` in a string parameter."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from ptasync.moml.expression.library import predefined
from ptasync.moml.values.limits import check_text
from ptasync.moml.values.text import plain_text

_REFERENCE = re.compile(r"\$(?:\$|([^\W\d]\w*)|\{([^{}$]+)\}|\(([^()$]+)\))")


def substitute(text: str, lookup: Callable[[str], Any]) -> str:
    """Replace `$name`, `${name}` and `$(name)` by the value, and `$$` by `$`."""
    length = len(text)

    def replace(match: re.Match[str]) -> str:
        nonlocal length
        if (name := match[1] or match[2] or match[3]) is None:
            return "$"
        try:
            value = lookup(name)
        except KeyError:
            value = predefined(name)
        written = "" if value is None else plain_text(value)
        check_text(length := length + len(written))
        return written

    return _REFERENCE.sub(replace, text)
