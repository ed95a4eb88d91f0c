"""A model file is data, in whatever encoding and however damaged."""

import random
import re
import sys

import pytest

import ptasync as pt
from tests.moml.writing import (
    composite,
    connect,
    definition,
    director,
    element,
    entity,
    load,
    model,
    parameter,
    port,
    recorder,
    run,
)


def greeting(value='"café"'):
    const = entity("c", "actor.lib.Const", value=value)
    return model(director("SDF", iterations=1), const, recorder(), connect("c.output", "out.input"))


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("encoding", "declared"),
    [
        *((e, d) for e in ("utf-8", "utf-8-sig", "utf-16", "latin-1") for d in (None, "UTF-8")),
        ("utf-16-be", "UTF-16"),
        ("utf-8", "UTF-16"),
        ("utf-32", None),
        ("latin-1", "ISO-8859-1"),
    ],
)
def test_encodings_and_line_ends_change_nothing(tmp_path, encoding, declared, newline):
    head = '<?xml version="1.0"' + (f' encoding="{declared}"?>\n' if declared else "?>\n")
    path = tmp_path / "m.moml"
    path.write_bytes((head + greeting()).replace("\n", newline).encode(encoding))
    pt.run(loaded := pt.load(path))
    assert loaded["out"].values == ["café"]
    path.write_bytes((head + model("<oops/>")).replace("\n", newline).encode(encoding))
    with pytest.raises(pt.ModelError, match=r"m\.moml:3: "):
        pt.load(path)


def test_the_dtd_is_not_read(tmp_path):
    (tmp_path / "m.dtd").write_text("not a DTD")
    head = f'<!DOCTYPE entity PUBLIC "-//MoML//EN" "{(tmp_path / "m.dtd").as_uri()}">\n'
    assert run(tmp_path, head + greeting())["out"].values == ["café"]


def doubling(levels):
    classes = [definition("C0")]
    for n in range(1, levels):
        classes.append(definition(f"C{n}", entity("a", f"C{n - 1}"), entity("b", f"C{n - 1}")))
    return model(*classes)


REFUSED = {
    "entity": ('<!DOCTYPE a [<!ENTITY e "x">]>' + greeting(), "declare no XML entity"),
    "outside entity": ('<!DOCTYPE a [<!ENTITY e SYSTEM "s.txt">]>' + greeting(), "declare no"),
    "attribute": ('<!DOCTYPE a [<!ATTLIST property value CDATA "1">]>' + greeting(), "declare no"),
    "undefined entity": (
        '<!DOCTYPE a SYSTEM "m.dtd">' + greeting("1@").replace("@", "&zero;"),
        "undefined entity",
    ),
    "input": (model(element("input", source="other.xml")), "must be one file"),
    "codec": ('<?xml version="1.0" encoding="zlib"?>' + greeting(), "encoding 'zlib'"),
    "empty": ("", "not well-formed"),
    "html": ("<html/>", "a model is an <entity>"),
    "deep": (model("<group>" * 300 + "</group>" * 300), "nested at most 200"),
    "long path": (model(parameter("a." * 5000 + "a", 1)), "nested at most 200"),
    "classes": (doubling(40), "at most 100000 objects"),
    "width": (model(recorder(), connect("out.input", width=10**9)), "channel ends"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_reaches_outside_or_past_a_limit_is_refused(tmp_path, case):
    text, message = REFUSED[case]
    with pytest.raises(pt.ModelError, match=rf"model.xml:\d+: .*{message}"):
        load(tmp_path, text)


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "m.xml", "wb") as file:
        file.truncate(2**30)
    with pytest.raises(pt.ModelError, match="larger than 32 MiB"):
        pt.load(tmp_path / "m.xml")


def test_a_class_name_imports_nothing(tmp_path, monkeypatch):
    (tmp_path / "named_module.py").write_text("class Actor: pass")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(pt.ModelError, match="not supported"):
        load(tmp_path, model(element("entity", name="a", class_="named_module.Actor")))
    assert "named_module" not in sys.modules


def test_the_deepest_nesting_allowed_runs(tmp_path):
    inner = composite(
        "box", port("o", "output"), entity("c", "actor.lib.Const"), connect("c.output", "o")
    )
    for _ in range(190):
        inner = composite("box", port("o", "output"), inner, connect("box.o", "o"))
    text = model(director("SDF", iterations=1), inner, recorder(), connect("box.o", "out.input"))
    assert run(tmp_path, text)["out"].values == [1]


def test_a_damaged_file_loads_or_is_refused(tmp_path):
    scale = entity("s", "actor.lib.Scale", factor="gain")
    ports = [port("i", "input", "multiport"), port("o", "output", type="double")]
    text = model(
        director("SDF", iterations=2),
        definition("Box", *ports, scale, connect("i", "s.input"), connect("s.output", "o"), gain=2),
        entity("ramp", "actor.lib.Ramp", step="0.5"),
        entity("box", "Box", director("SR")),
        entity("test", "actor.lib.Test", correctValues="{0.0, 1.0}"),
        connect("ramp.output", "box.i", width=1),
        connect("box.o", "test.input"),
    )
    pt.check(load(tmp_path, text))
    spans = [found.span(1) for found in re.finditer(r'="([^"]*)"', text)]
    words = [text[a:b] for a, b in spans] + ["", ".", "-1", "nil", "{}", "[1;2]", "a.b", "1/0"]
    chance, refused = random.Random(4), 0
    for _ in range(300):
        start, end = chance.choice(spans)
        try:
            pt.check(load(tmp_path, text[:start] + chance.choice(words) + text[end:]))
        except pt.ModelError:
            refused += 1
    assert 100 < refused < 300


@pytest.mark.parametrize(
    "parts",
    [
        [entity("s", "actor.lib.Scale"), connect("s.output", "s.input")],
        [entity("s", "actor.lib.Commutator", blockSize=-0.5)],
    ],
    ids=["director", "actor"],
)
def test_a_refusal_in_analysis_has_its_place_too(tmp_path, parts):
    with pytest.raises(pt.ModelError, match=r"model.xml:\d+: "):
        pt.check(load(tmp_path, model(director("SDF"), *parts)))
