"""Saving a run to a directory, and going on from there in another process."""

from ptasync.runtime.checkpoint.checkpointer import Checkpointer, Checkpoints
from ptasync.runtime.checkpoint.store import CheckpointError

__all__ = ["CheckpointError", "Checkpointer", "Checkpoints"]
