"""Changing a running model, as one transaction at a safe point."""

from ptasync.runtime.change.request import Change
from ptasync.runtime.change.timing import change, transaction

__all__ = ["Change", "change", "transaction"]
