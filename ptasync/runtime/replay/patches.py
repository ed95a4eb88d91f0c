"""Changes to a model's objects that last for one run, so that other runs pay nothing for them."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any


class Patches(ExitStack):
    """`close` undoes them all."""

    def shadow(self, instance: object, name: str, value: object) -> None:
        """Put `value` in front of a method."""
        held = vars(instance)
        if name in held:
            self.callback(held.__setitem__, name, held[name])
        else:
            self.callback(held.pop, name, None)
        held[name] = value

    def recast(self, instance: Any, **methods: Any) -> None:
        """Override methods of an object that has only slots."""
        base = type(instance)
        self.callback(setattr, instance, "__class__", base)
        instance.__class__ = type(base.__name__, (base,), {"__slots__": (), **methods})
