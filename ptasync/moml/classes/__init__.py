"""Ptolemy II's classes, a module for each topic. Importing a module fills the class table."""

import importlib
import pkgutil


def register_all() -> None:
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
