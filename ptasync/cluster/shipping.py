"""The model as one worker gets it, and what comes back.

A worker has its own actors whole, and of the others only the ports.
"""

from __future__ import annotations

import io
import sys
from collections.abc import Collection, Iterator
from typing import Any, NoReturn, TypeAlias

from ray import cloudpickle

from ptasync.cluster import pickling
from ptasync.cluster.messages import Item, Payload
from ptasync.cluster.placement import Worker, entity_of
from ptasync.kernel.actor import Actor
from ptasync.kernel.composite import Composite
from ptasync.kernel.elaboration import Elaboration
from ptasync.kernel.entity import Entity, EntityInfo
from ptasync.kernel.errors import ModelError, describe
from ptasync.lowlevel import ActorInfo, CompositeInfo, Port, Task
from ptasync.runtime.load import MODULE_PREFIX
from ptasync.runtime.placement import PLACEMENT

_RayPickler: Any = cloudpickle.CloudPickler  # it has no annotations
_Copy: TypeAlias = tuple[type, dict[str, Any]]
"""The class and the attributes of an object that the worker is to make."""


class RemoteActor(Actor):
    """Stands for an actor or a composite that runs elsewhere."""

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__") or name == "lowlevel":
            raise AttributeError(name)
        raise AttributeError(
            f"{self.lowlevel.label!r} runs in another process, so its {name!r} cannot be read "
            "here. Send it through a channel."
        )


class _Packer(_RayPickler):  # type: ignore[misc]
    """It is Ray's pickler, as for payloads, so that a class which travels whole stays one class."""

    def __init__(self, file: io.BytesIO, elaboration: Elaboration, own: Collection[Task]) -> None:
        super().__init__(file, protocol=5)
        self._before = {id(actor): held for actor, held in elaboration.before}
        self._own = {id(entity_of(task)) for task in own}
        self._tasks = {id(entity_of(task)) for task in elaboration.levels[0].tasks}
        self._entities = elaboration.entities

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, Port):  # the driver has checked the types of the connections
            return pickling.reduce_port(thing, token_type=Any)
        if isinstance(thing, Entity) and id(thing) in self._entities:
            return pickling.reduce_plainly(*self._as_shipped(thing)[0])
        if isinstance(thing, EntityInfo) and id(thing.entity) in self._entities:
            kind, state = self._as_shipped(thing.entity)[1]
            marks = {key: mark for key, mark in state["marks"].items() if key != PLACEMENT}
            return pickling.reduce_plainly(kind, state | {"running": False, "marks": marks})
        return pickling.reduce(thing) or super().reducer_override(thing)

    def _as_shipped(self, entity: Entity) -> tuple[_Copy, _Copy]:
        """What the worker gets for an entity, and for its `lowlevel`."""
        holder: Entity | None = entity
        while holder is not None and id(holder) not in self._tasks:
            holder = holder.lowlevel.parent
        info = entity.lowlevel
        if holder is not None and id(holder) in self._own:
            held, earlier = self._before.get(id(entity)) or (vars(entity), {})
            return (type(entity), held), (type(info), vars(info) | earlier)
        shared = {"entity": entity, "name": info.name, "parent": info.parent, "ports": info.ports}
        if holder is not None:
            ports = info.ports if holder is entity else {}
            blank = vars(RemoteActor().lowlevel) | shared | {"ports": ports}
            return (RemoteActor, {"lowlevel": info}), (ActorInfo, blank)
        assert isinstance(entity, Composite)  # it only groups tasks
        connections = {
            port: kept
            for port, connections in entity.lowlevel.connections.items()
            if (kept := [c for c in connections if not self._is_mute(c.source)])
        }
        shared |= {"children": entity.lowlevel.children, "connections": connections}
        held = {"lowlevel": info, "director": entity.director}
        return (Composite, held), (CompositeInfo, vars(CompositeInfo(entity)) | shared)

    def _is_mute(self, port: Any) -> bool:
        """An output that nothing drives has no channel, which its stand-in could not show."""
        return id(port.owner) in self._tasks and not port.channels


def _send_model_files_by_value() -> None:
    """A worker cannot import a model file that `load` has run, so its classes travel whole."""
    for name, module in list(sys.modules.items()):
        if name.startswith(MODULE_PREFIX):
            cloudpickle.register_pickle_by_value(module)


def pack(elaboration: Elaboration, worker: Worker) -> bytes:
    try:
        return _dumps(elaboration, worker.tasks)
    except Exception as error:
        culprits = (task.name for task in worker.tasks if not _travels(elaboration, task))
        raise ModelError(
            f"{next(culprits, worker.name)!r} cannot be sent to a worker: {describe(error)}. "
            "Open files, sockets, locks and generators in initialize(), or keep this actor local."
        ) from error


def results(task: Task) -> Iterator[Item]:
    """An actor's fields and other public attributes, or a state machine's variables."""
    if (actor := task.actor) is None:
        variables = getattr(entity_of(task).lowlevel, "variables", {})
        kind, values, declared = "variable", {n: v.value for n, v in variables.items()}, variables
    else:
        others = {
            name: value
            for name, value in actor.lowlevel.held().items()
            if not (name.startswith("_") or name in actor.lowlevel.fields or callable(value))
            and not isinstance(value, Port | Entity)
        }
        kind, values, declared = "field", others | actor.lowlevel.state(), actor.lowlevel.fields
    for name, value in values.items():
        try:
            yield kind, task.name, name, Payload(value, inline=True)
        except Exception as error:
            if name in declared:  # nobody expects an open file back
                yield "left_behind", task.name, name, describe(error)


def _dumps(elaboration: Elaboration, own: Collection[Task]) -> bytes:
    file = io.BytesIO()
    _send_model_files_by_value()
    _Packer(file, elaboration, own).dump(elaboration.levels[0].composite)
    return file.getvalue()


def _travels(elaboration: Elaboration, task: Task) -> bool:
    try:
        _dumps(elaboration, [task])
    except Exception:
        return False
    return True
