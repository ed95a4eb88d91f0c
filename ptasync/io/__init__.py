"""Connectors to the outside world."""

from ptasync.io.host import Inlet, Outlet
from ptasync.io.reading import ReadLines
from ptasync.io.writing import WriteLines

__all__ = ["Inlet", "Outlet", "ReadLines", "WriteLines"]
