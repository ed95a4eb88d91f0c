"""An actor's parameters as the inspector shows them, and new values for them read from text."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from ptasync.kernel.actor import Actor
from ptasync.kernel.composite import UnknownName
from ptasync.kernel.entity import Entity
from ptasync.kernel.errors import ModelError, suggest
from ptasync.observe import texts
from ptasync.runtime.change.parameters import refuse_idle_settings
from ptasync.runtime.change.timing import refuse_fixed_runs
from ptasync.runtime.runner import Runner
from ptasync.runtime.settings import parameters, parse

_LONGEST_SETTING = 10_000  # characters


def shown(entity: Entity, run: Runner | None) -> list[dict[str, Any]]:
    """An actor's parameters, or a machine's variables. `run` is None once it is over."""
    if not isinstance(entity, Actor):
        return [
            {"name": name, "value": texts.named_text(name, variable.value), "settable": False}
            for name, variable in getattr(entity.lowlevel, "variables", {}).items()
        ]
    held = vars(entity)  # read so, a field does not pass for one that its actor has read
    names = (name for name in entity.lowlevel.fields if name[0] != "_")
    values = {name: held[name] if name in held else getattr(entity, name, None) for name in names}
    return [
        {
            "name": name,
            "value": texts.parameter_text(entity, name, value),
            "settable": run is not None and _may_set(run, entity, name, value),
        }
        for name, value in values.items()
    ]


def read(entity: Entity, parameter: str, text: str) -> object:
    """The value that `text` stands for, as data. A refusal is a ModelError."""
    actor = entity.lowlevel.path
    if not isinstance(entity, Actor):
        raise ModelError(f"{actor!r} is a composite. Set a parameter of an actor inside it.")
    if parameter not in (known := parameters(entity)):
        raise UnknownName(f"{actor!r} has no parameter {parameter!r}. {suggest(parameter, known)}")
    label, present = f"{actor}.{parameter}", getattr(entity, parameter, None)
    if texts.is_secret(entity, parameter, present):
        raise ModelError(f"{label} is a secret, which only the model file can give.")
    if len(text) > _LONGEST_SETTING:
        raise ModelError(f"a value has at most {_LONGEST_SETTING} characters, not {len(text)}.")
    if gap := _gap_kept(text, texts.parameter_text(entity, parameter, present), present):
        raise ModelError(f"{label} is shown only in part. Give the whole value, without {gap!r}.")
    try:
        return parse(entity, parameter, text)
    except ValueError as error:
        wanted = texts.scrub(str(error))
        raise ModelError(f"{label} takes {wanted}, not {texts.text_of(text)}.") from None


def _gap_kept(text: str, displayed: str, present: object) -> str | None:
    """The user edits what is displayed, where a mark may stand for a part that is left out."""
    if isinstance(present, str) and displayed == repr(present):
        return None
    return next((gap for gap in ("…", texts.HIDDEN) if gap in displayed and gap in text), None)


def _may_set(run: Runner, actor: Actor, name: str, value: object) -> bool:
    fixed = callable(value) or texts.is_secret(actor, name, value)
    if actor.lowlevel.fields[name].settable and not fixed:
        with suppress(ModelError):
            refuse_fixed_runs(run)
            refuse_idle_settings(actor, {name: value})
            return True
    return False
