"""A package's public names, each imported when it is first used."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any


def on_first_use(
    package: str, modules: Mapping[str, Sequence[str]]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Its `__getattr__` and `__dir__`, from the names that each of its modules gives it.

    A module that gives none is itself offered.
    """
    homes = {name: module for module, names in modules.items() for name in names or [module]}
    held = vars(sys.modules[package])

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = import_module(f"{package}.{homes[name]}")
        held[name] = getattr(module, name) if modules[homes[name]] else module
        return held[name]

    return find, lambda: sorted({*held["__all__"], *(n for n in held if n.startswith("__"))})
