"""Users' text, made fit for a picture."""

from __future__ import annotations


def printable(text: str, most: int = 80) -> str:
    """One line of at most `most` characters, with those that cannot be seen spelled out."""
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[: most + 1])
    return shown if len(shown) <= most else f"{shown[: most - 1]}…"
