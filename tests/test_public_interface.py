"""The frozen interface is the text in public_interface.txt.

After a deliberate change, write it anew with `python -m tests.test_public_interface`.
"""

import argparse
import ast
import dataclasses
import inspect
import textwrap
from pathlib import Path

import ptasync as pt
from ptasync import cli
from ptasync.kernel.fields import annotations_of

PINNED = Path(__file__).with_name("public_interface.txt")
# Users are given these, and never make one.
HANDLES = {"Change", "Run", "State", "Supervision", "Variable"}
HANDLES |= {"Delta", "Engine", "Fiber", "Level", "Outside", "Probes", "Resolution", "Rest", "Task"}
HANDLES |= {"ActorInfo", "CompositeInfo", "CompositeInput", "CompositeOutput"}
HANDLES |= {"Port", "Timeline", "UndoLog"}


class Text(str):
    __repr__ = str.__str__


def shown(value):
    """A default, without the addresses and reprs that differ between Pythons."""
    if inspect.isroutine(value) or inspect.isclass(value):
        return Text(value.__name__)
    return Text(f"<{type(value).__name__}>") if " at 0x" in repr(value) else value


def signature(function, method=False):
    parameters = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else shown(p.default))
        for p in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(parameters[method:]))


def function_line(name, function, method=False):
    kind = "async def" if inspect.iscoroutinefunction(function) else "def"
    return f"{kind} {name}{signature(function, method)}"


def ours(kind):
    return [base for base in kind.__mro__ if base.__module__.startswith("ptasync.")]


def assigned(method):
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(method)))
    except OSError:  # it was generated, as a dataclass's are
        return
    for node in ast.walk(tree):
        stored = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if stored and getattr(node.value, "id", None) == "self":
            yield node.attr


def attributes(kind):
    """The names in a class's own body, and those that its methods give to `self`."""
    names = {*vars(kind), *annotations_of(kind)}
    for method in filter(inspect.isfunction, vars(kind).values()):
        names.update(assigned(method))
    return {name for name in names if not name.startswith("_")}


def port_line(name, port):
    options = ["multi"] * port.multi + ["optional"] * getattr(port, "optional", False)
    kind = "input" if isinstance(port, pt.Input) else "output"
    return f"{kind} {name}" + (f" ({', '.join(options)})" if options else "")


def class_lines(name, kind, exported):
    bases = [b for b in kind.__mro__[1:] if b in exported or b.__module__ == "builtins"][:-1]
    nearest = [b for b in bases if not any(o is not b and issubclass(o, b) for o in bases)]
    written = any({"__init__", "__declaration__", "_fields"} & {*vars(b)} for b in ours(kind))
    call = signature(kind) if written and name not in HANDLES else ""
    parents = ", ".join(base.__name__ for base in nearest)
    yield f"class {name}{call}" + (f" is {parents}" if parents else "")
    names = set().union(*map(attributes, ours(kind)))
    names -= {n for base in bases for each in ours(base) for n in attributes(each)}
    if is_actor := issubclass(kind, pt.Actor):
        ports = kind.__declaration__.ports
        yield from (f"    {port_line(n, port)}" for n, port in ports.items())
        names -= {"run", *ports}
    if call and (is_actor or dataclasses.is_dataclass(kind)):
        names -= set(inspect.signature(kind).parameters)  # each is an attribute too
    if state := sorted(names & set(kind.__declaration__.fields) if is_actor else ()):
        yield f"    saved state: {', '.join(state)}"
        names -= set(state)
    members = {n: inspect.getattr_static(kind, n, None) for n in sorted(names)}
    methods = {n: member for n, member in members.items() if inspect.isfunction(member)}
    if plain := [n for n in members if n not in methods]:
        yield f"    attributes: {', '.join(plain)}"
    yield from (f"    {function_line(n, method, True)}" for n, method in methods.items())


def package_lines(package, exported):
    yield f"# {package.__name__}"
    for name in sorted(package.__all__):
        value = getattr(package, name)
        if inspect.isclass(value):
            yield from class_lines(name, value, exported)
        elif inspect.isfunction(value):
            yield function_line(name, value)
        else:
            yield f"{'module' if inspect.ismodule(value) else 'value'} {name}"
    yield ""


def command_lines(parser):
    yield parser.prog
    commands = {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            commands = action.choices
        elif action.dest != "help":
            value = "|".join(action.choices or ()) or action.metavar or action.dest.upper()
            value = {0: "", "?": f"[{value}]", "+": f"{value}..."}.get(action.nargs, value)
            words = [", ".join(action.option_strings), value]
            if isinstance(action, argparse._AppendAction):
                words.append("(repeatable)")
            elif action.nargs != 0 and action.default not in (None, False):
                words.append(f"(default: {action.default})")
            yield "    " + " ".join(filter(None, words))
    for command in commands.values():
        yield from command_lines(command)


def interface():
    packages = pt, pt.actors, pt.io, pt.lowlevel, pt.testing
    values = [getattr(package, name) for package in packages for name in package.__all__]
    exported = set(filter(inspect.isclass, values))
    lines = ["# Written by `python -m tests.test_public_interface`. All else is private.", ""]
    lines += [line for package in packages for line in package_lines(package, exported)]
    return "\n".join([*lines, "# The command line", *command_lines(cli._parser()), ""])


def test_the_public_interface_is_the_pinned_one():
    assert interface().splitlines() == PINNED.read_text(encoding="utf-8").splitlines(), __doc__


def test_a_package_offers_only_what_it_exports():
    for package in (pt, pt.actors, pt.io):
        assert [name for name in dir(package) if name[0] != "_"] == sorted(package.__all__)


if __name__ == "__main__":
    PINNED.write_text(interface(), encoding="utf-8")
