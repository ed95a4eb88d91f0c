"""Modal models: state machines whose states may hold any actor or composite."""

from ptasync.directors.modal.machine import Modal
from ptasync.directors.modal.states import State, Variable

__all__ = ["Modal", "State", "Variable"]
