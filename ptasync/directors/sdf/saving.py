"""The state of SDF between two instants."""

from __future__ import annotations

from collections import Counter

from ptasync.directors import saving
from ptasync.directors.saving import LevelState, Saved, key, port_key
from ptasync.directors.sdf.scheduler import SDFScheduler

_OF_A_NODE = ("ahead", "emitted", "halfway")
_OF_THE_LEVEL = ("_behind", "_fed", "_iterated", "_opened", "_results")


class SDFState(LevelState[SDFScheduler]):
    def save(self) -> Saved:
        scheduler = self.scheduler
        scheduler._take_back()  # a solver's trial, as the next firing would
        streams, border, iteration = scheduler._streams, scheduler._border, scheduler._iteration
        nodes = {
            task.name: saving.pick(node, _OF_A_NODE)
            | saving.save_stepper(node.stepper)
            | {"firing": saving.save_firing(task) if node.halfway else {}}
            for task, node in scheduler._nodes.items()
        }
        return (
            super().save()
            | saving.pick(scheduler, _OF_THE_LEVEL)
            | {
                "nodes": nodes,
                "metronome": saving.save_metronome(scheduler._metronome),
                "due_tasks": [key(task) for task in scheduler._due],
                "early": {port_key(port): count for port, count in scheduler._early.items()},
                "produced": {port_key(port): count for port, count in iteration.produced.items()},
                "irregular": [node.task.name for node in iteration.irregular],
                "unspent": {port_key(port): count for port, count in border.unspent.items()},
                "ended": sorted(port_key(port) for port in border._ended),
                "alive": [task.name for task in streams.alive],
                "closing": [node.task.name for node in streams.closing],
                "read": {streams._groups[n][0].name: count for n, count in streams._read.items()},
            }
        )

    def load(self, saved: Saved) -> None:
        super().load(saved)
        scheduler, tasks, ports = self.scheduler, self.tasks, saving.writers(self.level)
        streams, border, iteration = scheduler._streams, scheduler._border, scheduler._iteration
        nodes = {task.name: node for task, node in scheduler._nodes.items()}
        saving.put(scheduler, _OF_THE_LEVEL, saved)
        saving.load_metronome(scheduler._metronome, saved["metronome"])
        for name, node in nodes.items():
            saving.put(node, _OF_A_NODE, saved["nodes"][name])
            saving.load_stepper(node.stepper, saved["nodes"][name])
            saving.load_firing(node.task, saved["nodes"][name]["firing"])
        scheduler._due = [tasks[name] for name in saved["due_tasks"]]
        scheduler._early = Counter({ports[name]: n for name, n in saved["early"].items()})
        iteration.produced = Counter({ports[name]: n for name, n in saved["produced"].items()})
        iteration.irregular = dict.fromkeys(nodes[name] for name in saved["irregular"])
        border.unspent = {ports[name]: count for name, count in saved["unspent"].items()}
        border._ended = {ports[name] for name in saved["ended"]}
        streams.alive = {tasks[name]: nodes[name] for name in saved["alive"]}
        streams.closing = dict.fromkeys(nodes[name] for name in saved["closing"])
        for name, count in saved["read"].items():
            streams._read[streams._group[tasks[name]]] = count

    async def revive(self, saved: Saved) -> bool:
        asked = False
        for task, node in self.scheduler._nodes.items():
            asked |= await saving.revive_stepper(node.stepper, saved["nodes"][task.name])
        return asked
