"""The state of SR and DE between two instants."""

from __future__ import annotations

from collections import deque
from typing import TYPE_CHECKING, TypeVar

from ptasync.directors import saving
from ptasync.directors.fixed_point.scheduler import FixedPoint
from ptasync.directors.saving import LevelState, Saved, key, port_key

if TYPE_CHECKING:
    from ptasync.directors.sr import SRScheduler  # noqa: F401

F = TypeVar("F", bound=FixedPoint)
_OF_A_NODE = ("closing", "open_inputs", "open_outputs", "retired", "standing")
_OF_THE_LEVEL = ("_alive", "_opened", "ends_forward")


class FixedPointState(LevelState[F]):
    def save(self) -> Saved:
        scheduler = self.scheduler
        instant, signals = scheduler.instant, scheduler.signals
        nodes = {
            task.name: saving.pick(node, _OF_A_NODE) | saving.save_stepper(node.stepper)
            for task, node in signals.nodes.items()
        }
        return (
            super().save()
            | saving.pick(scheduler, _OF_THE_LEVEL)
            | {
                "nodes": nodes,
                "closed": [port_key(port) for port, wire in signals.wires.items() if wire.closed],
                "backlogs": {
                    port_key(wire.port): list(wire.backlog) for wire in instant.backlogged
                },
                "due_tasks": [key(task) for task in instant.due],
                "retiring": [key(node.task) for node in instant.retiring],
                "unclosed": [task.name for task in scheduler._unclosed if task.level is self.level],
            }
        )

    def load(self, saved: Saved) -> None:
        super().load(saved)
        scheduler, ports = self.scheduler, saving.writers(self.level)
        instant, signals = scheduler.instant, scheduler.signals
        saving.put(scheduler, _OF_THE_LEVEL, saved)
        for task, node in signals.nodes.items():
            saving.put(node, _OF_A_NODE, saved["nodes"][task.name])
            saving.load_stepper(node.stepper, saved["nodes"][task.name])
        instant.stand([node for node in signals.ordered if node.standing and not node.retired])
        closed = set(saved["closed"])
        for port, wire in signals.wires.items():
            wire.closed = port_key(port) in closed
            wire.backlog = deque(saving.tokens(saved["backlogs"].get(port_key(port), ())))
        instant.backlogged = [signals.wires[ports[name]] for name in saved["backlogs"]]
        instant.due = [self.tasks[name] for name in saved["due_tasks"]]
        retiring = (self.tasks[name] for name in saved["retiring"])
        instant.retiring = [signals.nodes.get(task, signals.entry) for task in retiring]
        scheduler._unclosed = [self.tasks[name] for name in saved["unclosed"]]

    async def revive(self, saved: Saved) -> bool:
        asked = False
        for task, node in self.scheduler.signals.nodes.items():
            asked |= await saving.revive_stepper(node.stepper, saved["nodes"][task.name])
        return asked


class SRState(FixedPointState["SRScheduler"]):
    def save(self) -> Saved:
        return super().save() | {
            "metronome": saving.save_metronome(self.scheduler._metronome),
            "early": sorted(port_key(wire.port) for wire in self.scheduler._early),
        }

    def load(self, saved: Saved) -> None:
        super().load(saved)
        scheduler, ports = self.scheduler, saving.writers(self.level)
        saving.load_metronome(scheduler._metronome, saved["metronome"])
        scheduler._early = {scheduler.signals.wires[ports[name]] for name in saved["early"]}
