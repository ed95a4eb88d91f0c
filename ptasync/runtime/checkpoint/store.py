"""A directory of checkpoint files: locked, written atomically, and checked when read."""

from __future__ import annotations

import hashlib
import logging
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

from ptasync.kernel.errors import Error, listing

FORMAT = 1
_HEADER = re.compile(rb"ptasync-checkpoint (\d{1,6}) ([0-9a-f]{64})")
_NAME = re.compile(r"(\d{8,})\.checkpoint")


class CheckpointError(Error):
    """A checkpoint could not be saved, or cannot be resumed from."""


class _Damaged(Exception):
    pass


class Store:
    """Every method blocks."""

    def __init__(self, directory: Path, keep: int) -> None:
        self.directory = directory
        self._keep = keep
        self._lock: int | None = None

    def open(self) -> None:
        """Take the directory. The system frees the lock however the process ends."""
        try:
            self.directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = os.open(self.directory / "lock", os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            raise CheckpointError(
                f"cannot keep checkpoints in {self.directory}: {error.strerror}. "
                "Give a directory that can be written."
            ) from error
        try:
            _lock(self._lock)
        except OSError as error:
            self.close()
            raise CheckpointError(
                f"cannot lock {self.directory}: another run is using it ({error.strerror}). "
                "Stop that run, or give this one a directory of its own."
            ) from None

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _files(self) -> list[tuple[int, Path]]:
        """Oldest first."""
        names = ((_NAME.fullmatch(path.name), path) for path in self.directory.iterdir())
        return sorted((int(match[1]), path) for match, path in names if match)

    def newest(self) -> tuple[Path, bytes] | None:
        """The last checkpoint that is whole, or None in a directory that has had none."""
        damaged: list[tuple[Path, str]] = []
        for _, path in reversed(self._files()):
            try:
                body = _read(path)
            except _Damaged as why:
                damaged.append((path, str(why)))
                continue
            for bad, reason in damaged:
                logging.getLogger("ptasync").warning(
                    "%s is damaged: %s. Falling back to %s.", bad, reason, path.name
                )
                with suppress(OSError):  # it must not count among those that are kept
                    bad.replace(bad.with_suffix(".damaged"))
            return path, body
        if damaged:
            faults = listing([f"{path.name}: {why}" for path, why in damaged], "; ")
            raise CheckpointError(
                f"every checkpoint in {self.directory} is damaged ({faults}). "
                "Put back a copy, or remove them to start from the beginning."
            )
        return None

    def write(self, body: bytes) -> None:
        """Add a checkpoint. The older ones go only once it is on the disk."""
        partial = self.directory / "partial"
        header = f"ptasync-checkpoint {FORMAT} {hashlib.sha256(body).hexdigest()}\n"
        try:
            files = self._files()
            with open(partial, "wb", opener=lambda p, flags: os.open(p, flags, 0o600)) as file:
                file.write(header.encode())
                file.write(body)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.directory / f"{files[-1][0] + 1 if files else 1:08}.checkpoint")
            _sync(self.directory)
        except OSError as error:
            with suppress(OSError):
                partial.unlink()
            raise CheckpointError(
                f"cannot save a checkpoint in {self.directory}: {error.strerror or error}. "
                "The earlier ones are untouched."
            ) from error
        for _, path in files[: max(len(files) + 1 - self._keep, 0)]:
            with suppress(OSError):
                path.unlink()


def _read(path: Path) -> bytes:
    try:
        first, _, body = path.read_bytes().partition(b"\n")
    except PermissionError as error:
        raise CheckpointError(f"cannot read {path}: {error.strerror}.") from error
    except OSError as error:
        raise _Damaged(error.strerror) from None
    if (header := _HEADER.fullmatch(first)) is None:
        raise _Damaged("it has no checkpoint's header")
    if hashlib.sha256(body).hexdigest() != header[2].decode():
        raise _Damaged("its checksum does not match")
    if int(header[1]) != FORMAT:
        raise CheckpointError(
            f"{path} has format {int(header[1])}, and this ptasync reads format {FORMAT}. "
            "Use the version of ptasync that wrote it, or a later one."
        )
    return body


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _sync(directory: Path) -> None:
    if sys.platform != "win32":
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
