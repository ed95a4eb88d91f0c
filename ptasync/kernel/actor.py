"""The base class of atomic actors, and the life of their fields from run to run."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Awaitable, Collection, Iterable
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar, dataclass_transform

from ptasync.kernel import fields, leftovers
from ptasync.kernel.declaration import Declaration, declaration_of, name_is_taken
from ptasync.kernel.entity import Entity, EntityInfo, Signature
from ptasync.kernel.mistakes import refuse_mistakes
from ptasync.kernel.port import Port

if TYPE_CHECKING:
    from ptasync.kernel.task import Task
    from ptasync.kernel.time import Seconds

_UNSET = object()
_CHANGED_BY_A_RUN = ("_has_run", "_known", "given", "left", "traits")
F = TypeVar("F")
Before = tuple[dict[str, Any], dict[str, Any]]
"""An actor's attributes before a run, and those of its `lowlevel` that the run will change."""


class ActorInfo(EntityInfo):
    entity: Actor
    task: Task
    """In a run, and after it."""

    def __init__(self, actor: Actor) -> None:
        super().__init__(actor)
        self.fields = actor.__declaration__.fields
        self.traits = actor.__declaration__.traits
        self.given: dict[str, Any] = {}  # what each run, and each reset, begins with
        self.defaults: dict[str, Any] = {}
        self.left: dict[str, Any] = {}  # by the last run: see `leftovers`
        self.unread: list[str] = []  # see `watch`
        self._claims: tuple[leftovers.Claim, ...] = ()
        self._known: Collection[str] | None = None  # the attributes that it has made itself
        self._has_run = False

    @property
    def path(self) -> str:
        return super().path or self.name or type(self.entity).__name__

    def declare(self, **traits: Any) -> None:
        """Set some traits of this one actor."""
        self.traits = dataclasses.replace(self.traits, **traits)

    def annotations(self) -> dict[str, Any]:
        return self.entity.__declaration__.annotations()

    def held(self) -> dict[str, Any]:
        """The actor's own attributes, as they are now."""
        held = dict(vars(self.entity))
        del held["lowlevel"]
        return held

    def stored_fields(self) -> list[str]:
        return [name for name, field in self.fields.items() if not field.shared]

    def state(self) -> dict[str, Any]:
        """Its fields and `saved` attributes, but for the functions that it was given."""
        actor, held, given = self.entity, self.held(), self.given
        found = {name: held[name] for name in self.stored_fields() if name in held}
        found = {n: v for n, v in found.items() if not (callable(v) and v is given.get(n))}
        return found | {n: getattr(actor, n) for n in self.traits.saved if hasattr(actor, n)}

    def load(self, state: dict[str, Any]) -> None:
        """Put back what `state` gave. Names that it no longer has are passed over."""
        known = {*self.stored_fields(), *self.traits.saved}
        for name, value in state.items():
            if name in known:
                setattr(self.entity, name, value)

    def reset(self) -> None:
        """Put the fields back to their given values."""
        for name, field in self.fields.items():
            value = self.given.get(name, fields.REQUIRED)
            if value is fields.REQUIRED:
                vars(self.entity).pop(name, None)
                continue
            by_default = field.renewed and value is self.defaults.get(name, fields.REQUIRED)
            if by_default and field.default and (field.shared or not fields.is_data(value)):
                value = field.default() if self._has_run else value
            elif not field.shared:
                value = fields.fresh(value)
            setattr(self.entity, name, value)
        self.left, self._has_run = {}, True

    def watch(self, names: Iterable[str]) -> None:
        """Keep these names in `unread` until the attributes are first used.

        One in a slot, or behind a property, cannot be watched.
        """
        actor, kind = self.entity, type(self.entity)
        for name in names:
            plain = not inspect.isdatadescriptor(getattr(kind, name, None))
            if plain and name in vars(actor) and name not in self.unread:
                self._claims += (leftovers.claim(kind, name),)
                self.unread.append(name)
                leftovers.watch(actor, name, True)

    def stop_watching(self) -> list[str]:
        """Return the attributes that have been neither read nor assigned."""
        names, self.unread = sorted(self.unread), []
        for name in names:
            leftovers.watch(self.entity, name, False)
        watched = [claim.name for claim in self._claims if claim.name not in self.left]
        self._claims = tuple(claim for claim in self._claims if claim.name in self.left)
        leftovers.clear_the_way(type(self.entity), watched)
        return names

    def review(self) -> None:
        """Take over the ports that an `__init__` has made, and see that it broke nothing."""
        actor, kind = self.entity, type(self.entity)
        for name, value in self.held().items():
            if name in fields.FLAGS and type(value) is not bool:
                raise name_is_taken(kind, name)
            if isinstance(value, Port) and value.owner is None:
                setattr(actor, name, self.add_port(name, value))
        if not kind.__declaration__.reviewed:
            # By attribute: a loaded actor's port may go by a name that one of its fields has.
            ports = {name: held for name, held in vars(actor).items() if isinstance(held, Port)}
            refuse_mistakes(kind, Actor, ports)
            kind.__declaration__.reviewed = True
        if self._known is None or (kind.__init__ is not Actor.__init__ and not self._has_run):
            self._known = tuple(vars(actor))

    def enter_run(self) -> Before:
        """Take what is in the fields as given. Returns what `undo_entering` needs."""
        actor, held = self.entity, vars(self.entity)
        before = dict(held), {name: getattr(self, name) for name in _CHANGED_BY_A_RUN}
        # Filled anew, it stops sharing its keys with other instances, which CPython reads slowly
        # once `vars` has been called.
        held.clear()
        held.update(before[0])
        self._claims = ()
        leftovers.clear_the_way(type(actor), (*actor.__declaration__.ports, *self.fields))
        self.given = self.given | {name: held[name] for name in self.fields if name in held}
        self.reset()
        self.watch([name for name in held if self._is_stray(name)])
        return before

    def _is_stray(self, name: str) -> bool:
        """Whether someone else has given it an attribute that its class knows nothing of."""
        if self._known is None or name in self._known or name in self.fields or name[0] == "_":
            return False
        value, on_class = vars(self.entity)[name], hasattr(type(self.entity), name)
        return not (on_class or self.origin or isinstance(value, Port | Entity))

    def undo_entering(self, before: Before) -> None:
        self.stop_watching()
        vars(self.entity).clear()
        vars(self.entity).update(before[0])
        vars(self).update(before[1])
        self._keep_leftovers(self.left)

    def leave_run(self) -> None:
        held, given = vars(self.entity), self.given
        self.stop_watching()
        self._known = tuple(held)
        changed = [n for n in self.fields if n in held and held[n] is not given.get(n, _UNSET)]
        self._keep_leftovers({name: held[name] for name in changed})
        for name in changed:
            del held[name]
        if self.traits.on_leave is not None:
            self.traits.on_leave()

    @staticmethod
    def without_run(attributes: dict[str, Any]) -> dict[str, Any]:
        """For a copy: its attributes, less what the last run left."""
        return attributes | {"left": {}, "unread": [], "_claims": ()}

    def _keep_leftovers(self, left: dict[str, Any]) -> None:
        self.left = left
        self._claims = tuple(leftovers.claim(type(self.entity), name) for name in left)


class _FieldsSignature(Signature):
    def of(self, kind: type[Any]) -> inspect.Signature:
        if kind.__init__ is not Actor.__init__:
            return super().of(kind)
        return fields.signature(kind.__declaration__.fields, kind.__declaration__.annotations())


def _does_nothing(hook: F) -> F:
    """Directors leave out the calls of such a hook."""
    vars(hook)["does_nothing"] = hook  # not True, which `functools.wraps` would hand on
    return hook


@dataclass_transform(eq_default=False, field_specifiers=(dataclasses.field,))
class Actor(Entity):
    """An atomic actor. Ports are class attributes; annotated fields are parameters and state.

    A reactive actor writes `fire`, which computes outputs and changes nothing, and `postfire`,
    which commits state. A process writes `async def run` instead. Either finishes by raising
    `EndOfStream`.
    """

    strict = True
    """False lets `fire` be called while some inputs are not known yet."""

    inline = False
    """True has the director resume `run` itself. It may then await only ports and model time."""

    outside = False
    """True lets `run` wait on the world while model time goes on. What it sends is an event."""

    resumable = False
    """True says that all of a process's state is in its fields, so a checkpoint can save it."""

    __declaration__: ClassVar[Declaration] = Declaration(Entity)
    __signature__ = _FieldsSignature()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.__declaration__ = declaration_of(cls)

    def __new__(cls, /, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        self.lowlevel = info = ActorInfo(self)
        for name, declared in cls.__declaration__.ports.items():
            setattr(self, name, info.add_port(name, declared))
        for name, field in info.fields.items():
            if field.default is not None:
                info.defaults[name] = field.default()
                setattr(self, name, info.defaults[name])
        return self

    def __init__(self, /, *args: Any, **kwargs: Any) -> None:
        self.lowlevel: ActorInfo
        for name, value in fields.bind(type(self), self.lowlevel.fields, args, kwargs).items():
            setattr(self, name, value)
        if hasattr(self, "__post_init__"):
            self.__post_init__()
        self.lowlevel._known = tuple(vars(self))

    def preinitialize(self) -> None:
        """Check parameters and set port rates. Runs before the model is analysed: open nothing."""

    def initialize(self) -> Awaitable[None] | None:
        """Runs before the first firing, and again when a mode that holds the actor is reset."""
        return None

    @_does_nothing
    def fire(self) -> Awaitable[None] | None:
        """Set outputs from inputs and state. May be called again for the same instant."""
        return None

    @_does_nothing
    def postfire(self) -> Awaitable[None] | None:
        """Commit the state that follows from this firing."""
        return None

    def wrapup(self) -> Awaitable[None] | None:
        """Runs once when the run ends, however it ends, if `initialize` ran."""
        return None

    def fire_at(self, time: Seconds) -> None:
        """Ask to be fired at a model time. The present time means the next microstep."""
        if not self.lowlevel.running:
            raise RuntimeError("fire_at() needs a running model. Call it in initialize().")
        timeline = self.lowlevel.task.timeline
        ticks = timeline.resolution.ticks(time)
        # A float may be too coarse to name the present tick: it still means the present.
        if ticks < timeline.ticks and time != timeline.seconds:
            raise ValueError(f"fire_at({time}) is in the past: the time is {timeline.seconds}")
        timeline.request(self.lowlevel.task, max(ticks, timeline.ticks))
