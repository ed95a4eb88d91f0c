"""The bytes of a file, from a saved place on, and through the rotations of a followed one."""

from __future__ import annotations

import os
import re
import threading
from collections.abc import Generator
from contextlib import suppress
from dataclasses import dataclass
from typing import BinaryIO

from ptasync.io._decoding import CHUNK
from ptasync.kernel.logs import logger

_TAIL = 1024
_SOONEST = 0.002  # seconds: the wait after the last bytes, which doubles while nothing comes


@dataclass
class Place:
    """How far a file has been read. The bytes before that point tell it from another file."""

    offset: int = 0
    tail: bytes = b""
    inode: int | None = None

    def advance(self, data: bytes) -> None:
        self.offset += len(data)
        self.tail = (self.tail + data[-_TAIL:])[-_TAIL:]

    def read(self, file: BinaryIO, size: int) -> bytes | None:
        """The bytes that come next, or None if the file no longer holds what was read."""
        # One read for both, so that the file cannot be truncated in between.
        file.seek(self.offset - len(self.tail))
        data = file.read(len(self.tail) + size)
        return data[len(self.tail) :] if data.startswith(self.tail) else None


def follow(
    path: str, place: Place, poll: float, stop: threading.Event
) -> Generator[bytes | None, None, None]:
    """Yield bytes, b"" on catching up, and None between one file and the next. Moves `place`."""
    file, wait, idle = _find(path, place), _SOONEST, False
    lost = file is None and place.offset > 0
    try:
        while not stop.is_set():
            if lost:
                logger().warning(
                    "%s was truncated or replaced, and no plain copy is beside it. "
                    "Anything after its first %d bytes was not read.",
                    path,
                    place.offset,
                )
                place.offset, place.tail, place.inode, lost = 0, b"", None, False
                yield None
            file = file or _open(path)
            if file is not None:
                place.inode = os.fstat(file.fileno()).st_ino
                # Asked before the read, so that the old file's last bytes are not missed.
                superseded = _is_superseded(path, place.inode)
                data = place.read(file, CHUNK)
                if data is None:
                    file.close()
                    file = _find(path, place)
                    lost = file is None
                    continue
                if data:
                    # A writer that does not append leaves a hole when its file is truncated.
                    hole = not place.tail.strip(b"\0") and (place.tail or data[:4] == bytes(4))
                    place.advance(data)
                    wait, idle = _SOONEST, False
                    yield data.lstrip(b"\0") if hole else data
                    continue
                if superseded:
                    changed = os.fstat(file.fileno()).st_mtime_ns
                    file.close()
                    file = _successor(path, changed)
                    place.offset, place.tail = 0, b""
                    place.inode = None if file is None else os.fstat(file.fileno()).st_ino
                    yield None
                    continue
            if not idle:
                idle = True
                yield b""
            stop.wait(min(wait, poll))
            wait = min(2 * wait, poll)
    finally:
        if file is not None:
            file.close()


def _open(path: str) -> BinaryIO | None:
    try:
        return open(path, "rb", buffering=0)
    except FileNotFoundError:
        return None


def _is_superseded(path: str, inode: int) -> bool:
    """Until the new file has something in it, the writer may still be using the old one."""
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return False
    return status.st_ino != inode and status.st_size > 0


def _beside(path: str, pattern: str) -> list[tuple[os.stat_result, str]]:
    """The files in the same folder whose names fit, oldest first."""
    found = []
    with suppress(OSError), os.scandir(os.path.dirname(path) or os.curdir) as entries:
        for entry in entries:
            with suppress(OSError):
                if re.fullmatch(pattern, entry.name) and entry.is_file():
                    found.append((os.stat(entry.path), entry.path))
    return sorted(found, key=lambda pair: pair[0].st_mtime_ns)


def _find(path: str, place: Place) -> BinaryIO | None:
    """The file that `place` is in: the one at `path`, or what a rotation has made of it."""
    if place.inode is None and not place.offset:
        return None
    stem = os.path.splitext(os.path.basename(path))[0]
    others = _beside(path, re.escape(stem) + ".*")[::-1]
    names = [name for status, name in others if status.st_ino == place.inode]
    if place.offset:
        names += [path, *(name for _, name in others)]
    for name in names:
        with suppress(PermissionError):
            if (file := _open(name)) is not None:
                if place.read(file, 0) is not None:
                    return file
                file.close()
    return None


def _successor(path: str, changed: int) -> BinaryIO | None:
    """The next file to read. There may have been several rotations since the last one."""
    for status, name in _beside(path, re.escape(os.path.basename(path)) + r"[._-]\d[\d._T-]*"):
        if status.st_mtime_ns > changed and (file := _open(name)) is not None:
            return file
    return _open(path)
