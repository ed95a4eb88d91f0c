"""What can be known about a model's files before any of them is opened."""

from __future__ import annotations

import dataclasses
import os
import stat
import sys
from collections.abc import Hashable, Iterator
from typing import Any, TypeAlias, TypeVar

from ptasync.kernel.composite import Composite
from ptasync.kernel.entity import Entity

FilePath: TypeAlias = str | os.PathLike[str]
E = TypeVar("E", bound=Entity)
BINARY: int = getattr(os, "O_BINARY", 0)


def option(default: Any, *, positional: bool = False) -> Any:
    """A parameter that checkpoints leave out, so that it can be corrected before resuming."""
    return dataclasses.field(default=default, kw_only=not positional, metadata={"shared": True})


def require_choice(name: str, value: object, *choices: object) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")


def require_path(path: object, stream: str) -> None:
    if not isinstance(path, str | os.PathLike) or path == "":
        raise ValueError(f'path must name one file, or be "-" for {stream}, not {path!r}.')


def descriptor(stream: Any) -> int | None:
    """The descriptor behind a standard stream, unless the program has replaced the stream."""
    genuine = stream is not None and stream in (sys.__stdin__, sys.__stdout__)
    return int(stream.fileno()) if genuine else None


def identity(path: FilePath, standard: Any) -> Hashable | None:
    """Equal for all names of one regular file. None for pipes and devices, which can be shared."""
    target = descriptor(standard) if path == "-" else path
    if target is None:
        return None
    try:
        status = os.stat(target)
    except OSError:
        return os.path.realpath(path)
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None


def check_readable(path: FilePath) -> None:
    name = os.fspath(path)
    try:
        mode = os.stat(name).st_mode
    except OSError as error:
        raise ValueError(f"cannot read {name}: {error.strerror}.") from None
    if stat.S_ISDIR(mode):
        raise ValueError(f"cannot read {name}: it is a directory. Name a file in it.")
    if not os.access(name, os.R_OK):
        raise ValueError(f"cannot read {name}: Permission denied.")


def check_writable(path: FilePath) -> None:
    name = os.fspath(path)
    folder = os.path.dirname(name) or os.curdir
    if os.path.isdir(name):
        raise ValueError(f"cannot write {name}: it is a directory. Name a file in it.")
    if not os.path.isdir(folder):
        raise ValueError(f"cannot write {name}: there is no directory {folder}. Create it first.")
    if not os.access(name if os.path.exists(name) else folder, os.W_OK):
        raise ValueError(f"cannot write {name}: Permission denied.")


def in_model(member: Entity, kind: type[E]) -> Iterator[E]:
    """Every actor of a kind, at any level of the model that `member` is in."""
    while member.lowlevel.parent is not None:
        member = member.lowlevel.parent
    pending = [member]
    while pending:
        entity = pending.pop()
        if isinstance(entity, Composite):
            pending.extend(entity.lowlevel.children.values())
        elif isinstance(entity, kind):
            yield entity
