"""Small MoML models for tests. Each function returns XML text; class names omit "ptolemy.".

text = model(
    director("SDF", iterations=3),
    entity("ramp", "actor.lib.Ramp", step=2),
    recorder(),
    connect("ramp.output", "out.input"),
)
assert run(tmp_path, text, backend)["out"].values == [0, 2, 4]
"""

import itertools
from xml.sax.saxutils import quoteattr

import ptasync as pt

_serial = itertools.count(1)


def element(tag, *children, **attributes):
    """`class_` stands for `class`. Attributes that are None are left out."""
    given = {name.rstrip("_"): value for name, value in attributes.items() if value is not None}
    text = "".join(f" {name}={quoteattr(str(value))}" for name, value in given.items())
    return "\n".join([f"<{tag}{text}>", *children, f"</{tag}>"]) if children else f"<{tag}{text}/>"


def parameter(name, value, kind="data.expr.Parameter", *children):
    value = str(value).lower() if isinstance(value, bool) else value
    return element("property", *children, name=name, class_=_full(kind), value=value)


def entity(name, kind, /, *children, **parameters):
    """An actor. A `kind` with no dot in it is a class that the model defines."""
    return element("entity", *_settings(parameters), *children, name=name, class_=_full(kind))


def composite(name, /, *children, **parameters):
    return entity(name, "actor.TypedCompositeActor", *children, **parameters)


def definition(name, /, *children, extends="actor.TypedCompositeActor", **parameters):
    return element("class", *_settings(parameters), *children, name=name, extends=_full(extends))


def model(*children, **parameters):
    return composite("top", *children, **parameters)


def director(domain, /, *children, **parameters):
    """`domain` is "SDF", "DE", "Continuous" and so on, or a whole class name."""
    kind = domain if "." in domain else f"domains.{domain.lower()}.kernel.{domain}Director"
    return parameter("director", None, kind, *_settings(parameters), *children)


def port(name, /, *flags, type=None, kind="actor.TypedIOPort", **parameters):
    """`flags` are among "input", "output" and "multiport"."""
    inside = [element("property", name=flag) for flag in flags] + _settings(parameters)
    if type is not None:
        inside.append(parameter("_type", type, "actor.TypeAttribute"))
    return element("port", *inside, name=name, class_=_full(kind))


def relation(name, width=None):
    inside = [] if width is None else [parameter("width", width)]
    return element("relation", *inside, name=name, class_="ptolemy.actor.TypedIORelation")


def link(port, relation, **attributes):
    return element("link", port=port, relation=relation, **attributes)


def connect(*ports, width=None):
    """One relation, linked to each of `ports`: "actor.port", or a port of the container."""
    name = f"relation{next(_serial)}"
    return "\n".join([relation(name, width), *(link(each, name) for each in ports)])


def recorder(name="out"):
    """After a run, `model[name]` has `.values`, `.times` and `.events`."""
    return entity(name, "actor.lib.Recorder")


def save(folder, text, name="model.xml"):
    path = folder / name
    path.write_text(text, encoding="utf-8")
    return path


def load(folder, text):
    return pt.load(save(folder, text))


def run(folder, text, backend="asyncio", **options):
    """Load and run a model, and return it."""
    loaded = load(folder, text)
    pt.run(loaded, backend=backend, **options)
    return loaded


def _settings(parameters):
    return [parameter(name, value) for name, value in parameters.items()]


def _full(kind):
    return f"ptolemy.{kind}" if kind and "." in kind else kind
