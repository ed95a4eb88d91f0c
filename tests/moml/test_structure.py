"""Classes, links and widths."""

import pytest

import ptasync as pt
from tests.moml.writing import (
    composite,
    connect,
    definition,
    director,
    element,
    entity,
    link,
    load,
    model,
    parameter,
    port,
    recorder,
    relation,
    run,
)

ONCE = director("SDF", iterations=1)


def const(name, value):
    return entity(name, "actor.lib.Const", value=value)


def source_class(name="Source"):
    return definition(name, port("o", "output"), const("c", "p"), connect("c.output", "o"), p=1)


def gathered(*ports):
    return "\n".join([recorder(), *(connect(each, "out.input") for each in ports)])


def version(text):
    return parameter("_createdBy", text, "kernel.attributes.VersionAttribute")


def test_instances_and_subclasses_override_their_class(tmp_path, backend):
    text = model(
        ONCE,
        source_class(),
        definition("Sub", extends="Source", p=2),
        entity("a", "Source"),
        entity("b", "Sub"),
        entity("c", "Sub", p=3),
        entity("d", "Sub", entity("c", None, value="10 * p")),
        gathered("a.o", "b.o", "c.o", "d.o"),
    )
    assert run(tmp_path, text, backend)["out"].values == [1, 2, 3, 20]


def test_a_later_change_to_a_class_reaches_what_has_not_overridden_it(tmp_path, backend):
    text = model(
        ONCE,
        source_class(),
        definition("Sub", extends="Source"),
        entity("a", "Sub"),
        entity("b", "Sub", p=3),
        definition(
            "Source",
            port("n", "output"),
            const("k", 9),
            connect("k.output", "n"),
            p=5,
            extends=None,
        ),
        gathered("a.o", "b.o", "a.n"),
    )
    assert run(tmp_path, text, backend)["out"].values == [5, 3, 9]


def test_deletions_and_unlinking_are_applied(tmp_path, backend):
    text = model(
        ONCE,
        *(const(name, value) for value, name in enumerate("abc")),
        gathered("a.output", "b.output", "c.output"),
        element("unlink", port="out.input", index=0),
        element("deleteEntity", name="c"),
    )
    assert run(tmp_path, text, backend)["out"].values == [1]


def test_insert_at_orders_channels_and_a_gap_is_no_channel(tmp_path, backend):
    parts = [ONCE, entity("join", "actor.lib.ElementsToArray"), gathered("join.output")]
    for name, value, at in [("a", 1, 2), ("b", 2, 0), ("c", 3, 9)]:
        parts += [const(name, value), relation(f"r{name}"), link(f"{name}.output", f"r{name}")]
        parts.append(link("join.input", f"r{name}", insertAt=at))
    assert list(run(tmp_path, model(*parts), backend)["out"].values[0]) == [2, 1, 3]


def test_joined_relations_are_one(tmp_path, backend):
    text = model(
        ONCE,
        const("a", 4),
        recorder(),
        *(relation(name) for name in "rs"),
        link("a.output", "r"),
        link("out.input", "r"),
        link("out.input", "s"),
        element("link", relation1="r", relation2="s"),
    )
    assert run(tmp_path, text, backend)["out"].values == [4, 4]


@pytest.mark.parametrize(
    ("created", "width", "expected"),
    [
        ("11.0.devel", None, [1, 2]),
        ("11.0.devel", "Auto", [1, 2]),
        ("11.0.devel", "1", [1]),
        ("11.0.devel", "0", []),
        ("6.0-devel", None, [1]),
        ("6.0-devel", "0", [1, 2]),
    ],
)
def test_a_width_is_inferred_as_the_files_release_would(tmp_path, created, width, expected):
    inner = composite(
        "box", port("i", "input", "multiport"), recorder(), connect("i", "out.input", width=width)
    )
    wires = [connect(f"{name}.output", "box.i") for name in "ab"]
    text = model(version(created), ONCE, const("a", 1), const("b", 2), inner, *wires)
    assert run(tmp_path, text)["box.out"].values == expected


def test_a_link_may_cross_levels(tmp_path, backend):
    text = model(
        ONCE,
        composite("x", composite("y", const("c", 7))),
        composite("z", recorder(), relation("r"), link("out.input", "r")),
        link("x.y.c.output", "z.r"),
    )
    assert run(tmp_path, text, backend)["z.out"].values == [7]


def test_a_transparent_port_may_carry_tokens_both_ways(tmp_path, backend):
    box = composite(
        "box",
        port("p", "input", "output", "multiport"),
        entity("double", "actor.lib.Scale", factor=2),
        connect("p", "double.input"),
        connect("p", "double.output"),
    )
    text = model(ONCE, const("c", 4), box, connect("c.output", "box.p"), gathered("box.p"))
    assert run(tmp_path, text, backend)["out"].values == [8]


def two_writers(domain, actor, first, second, **settings):
    return model(
        director(domain, **settings),
        entity("a", actor, **first),
        entity("b", actor, **second),
        recorder(),
        connect("a.output", "b.output", "out.input"),
    )


def test_several_writers_merge_their_events(tmp_path, backend):
    text = two_writers("DE", "actor.lib.SingleEvent", {"time": 2, "value": 1}, {"value": 5})
    out = run(tmp_path, text, backend)["out"]
    assert (out.times, out.values) == ([0, 2], [5, 1])


def test_several_writers_of_a_signal_must_agree(tmp_path, backend):
    def text(value):
        return two_writers("SR", "actor.lib.Const", {"value": 1}, {"value": value}, iterations=1)

    assert run(tmp_path, text(1), backend)["out"].values == [1]
    with pytest.raises(pt.ActorError, match="disagree"):
        run(tmp_path, text(2), backend)


def test_dataflow_refuses_several_writers(tmp_path):
    with pytest.raises(pt.ModelError, match=r"model.xml:\d+: .*several writers"):
        load(tmp_path, two_writers("SDF", "actor.lib.Const", {}, {}))


def test_an_actor_may_share_its_name_with_a_port(tmp_path, backend):
    box = composite("box", port("x", "output"), const("x", 3), connect("x.output", "x"))
    assert run(tmp_path, model(ONCE, box, gathered("box.x")), backend)["out"].values == [3]


def test_plotters_record_and_old_names_load(tmp_path, backend):
    text = model(
        director("DE"),
        entity("once", "domains.de.lib.SingleEvent", time=1.5, value=2),
        entity("plot", "actor.lib.gui.TimedPlotter", parameter("_at", "{1", "moml.Location")),
        connect("once.output", "plot.input"),
    )
    assert run(tmp_path, text, backend)["plot"].events == [(1.5, 1, 2)]


def test_everything_unsupported_is_listed_with_its_line(tmp_path):
    text = model(
        director("Giotto"),
        parameter("set", None, "actor.parameters.ParameterSet"),
        composite("box", port("p", "output", kind="actor.PublisherPort"), entity("x", "a.B")),
        definition("Unused", entity("y", "actor.lib.Nothing")),
        element("entity", name="script", class_="os.system"),
    )
    with pytest.raises(pt.ModelError) as refusal:
        load(tmp_path, text)
    lines = str(refusal.value).splitlines()
    expected = ["GiottoDirector", "ParameterSet", "PublisherPort", "a.B", "os.system"]
    for line, name in zip(lines, expected, strict=True):
        assert name in line
        assert name in text.splitlines()[int(line.split(":")[1]) - 1]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([connect("c.outptu")], "Did you mean 'output'"),
        ([connect("d.output")], "names no actor"),
        ([link("c.output", "r")], "no relation 'r'"),
        ([connect("c.output"), connect("c.output")], "only one relation"),
        ([connect("c.output", width='"wide"')], "a width is a whole number"),
        ([entity("c", "actor.lib.Ramp")], "already an entity"),
        ([entity("", "actor.lib.Ramp")], "needs a name"),
        ([definition("A", entity("a", "A"))], "instance of itself"),
        ([element("rename", name="x")], "<rename> is not supported"),
    ],
)
def test_a_broken_structure_is_refused_with_its_place(tmp_path, parts, message):
    with pytest.raises(pt.ModelError, match=rf"model.xml:\d+: .*{message}"):
        load(tmp_path, model(ONCE, const("c", 1), *parts))
