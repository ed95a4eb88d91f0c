"""Writes actor-reference.md from the code. Run it after a change to the library."""

from __future__ import annotations

import ast
import importlib
import inspect
import textwrap
from collections import defaultdict
from functools import cache
from pathlib import Path

import ptasync as pt
from ptasync import actors, io

PAGE = Path(__file__).with_name("actor-reference.md")
HEAD = """\
# Actor reference

<!-- Written by `python docs/make_actor_reference.py`. Edit the docstrings, not this page. -->

Every actor in `ptasync.actors`, and the connectors in `ptasync.io`. A `multi` port takes any number
of connections, an `optional` input may be left open, and a `delayed` input does not affect the
outputs of the same firing, so it can close a loop. [Actors](actors.md) shows how to write your own.
[Ptolemy II's actors in Python](ptolemy-actors.md) finds the counterpart of an actor you know.
"""


@cache
def annotations(kind: type) -> dict[str, str]:
    """The annotated fields of a class and its bases, as the source spells them."""
    found: dict[str, str] = {}
    for base in reversed(kind.__mro__):
        if issubclass(base, pt.Actor):
            found |= {
                name: str(text).replace("abc.", "")
                for name, text in inspect.get_annotations(base).items()
            }
    return found


@cache
def port_types(kind: type) -> dict[str, str]:
    """The token types of the ports that a class itself declares, as the source spells them."""
    (definition,) = ast.parse(textwrap.dedent(inspect.getsource(kind))).body
    return {
        ast.unparse(line.targets[0]): ast.unparse(line.value.func.slice).strip("()")
        for line in getattr(definition, "body", [])
        if isinstance(line, ast.Assign)
        and isinstance(line.value, ast.Call)
        and isinstance(line.value.func, ast.Subscript)
    }


def default_text(value: object) -> str:
    # The repr of a function holds its address, which differs from run to run.
    return getattr(value, "__name__", None) or repr(value)


def signature(kind: type[pt.Actor]) -> str:
    if kind.__init__ is not pt.Actor.__init__:
        given = list(inspect.signature(kind.__init__).parameters.values())[1:]
        return ", ".join(str(parameter).replace("'", "") for parameter in given)
    positional, named = [], []
    for name, field in kind.__declaration__.fields.items():
        if field.settable:
            text = f"{name}: {annotations(kind)[name]}"
            text += "" if field.default is None else f" = {default_text(field.default())}"
            (positional if field.positional else named).append(text)
    return ", ".join([*positional, *(["*", *named] if named else [])])


def ports(kind: type[pt.Actor], side: type) -> str:
    types: dict[str, str] = {}
    for base in reversed(kind.__mro__):
        types |= port_types(base) if issubclass(base, pt.Actor) else {}
    described = []
    for name, port in kind.__declaration__.ports.items():
        if isinstance(port, side):
            notes = ["multi"] if port.multi else []
            if isinstance(port, pt.Input):
                notes += ["optional"] * port.optional + ["delayed"] * (not port.feedthrough)
            text = f"`{name}`" if types.get(name, "Any") == "Any" else f"`{name}: {types[name]}`"
            described.append(text + (f" ({', '.join(notes)})" if notes else ""))
    return ", ".join(described)


def entry(name: str, kind: type[pt.Actor]) -> str:
    sides = {"Inputs": ports(kind, pt.Input), "Outputs": ports(kind, pt.Output)}
    facts = [f"{label}: {text}." for label, text in sides.items() if text]
    facts += ["It is a process."] if hasattr(kind, "run") else []
    parts = [f"### {name}", f"`{name}({signature(kind)})`", " ".join(facts)]
    return "\n\n".join(filter(None, [*parts, inspect.cleandoc(kind.__doc__ or "")]))


def library() -> dict[str, dict[str, type[pt.Actor]]]:
    """The public actors, by the module that holds their topic."""
    topics: dict[str, dict[str, type[pt.Actor]]] = defaultdict(dict)
    for package in (actors, io):
        for name in sorted(package.__all__):
            kind = getattr(package, name)
            if isinstance(kind, type) and issubclass(kind, pt.Actor):
                topics[kind.__module__ if package is actors else io.__name__][name] = kind
    return dict(sorted(topics.items()))


def page() -> str:
    index, sections = ["| Topic | Actors |", "|---|---|"], []
    for module, members in library().items():
        topic = module.rpartition(".")[2].replace("_", " ").capitalize()
        topic = "Connectors" if module == io.__name__ else topic
        index.append(f"| {topic} | {', '.join(f'[{n}](#{n.lower()})' for n in members)} |")
        summary = inspect.cleandoc(importlib.import_module(module).__doc__ or "")
        sections += [f"## Topic: {topic.lower()}", summary]
        sections += [entry(name, kind) for name, kind in members.items()]
    return "\n\n".join([HEAD.rstrip(), "\n".join(index), *sections]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
