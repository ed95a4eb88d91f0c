"""What is refused, what is kept on the disk, and what happens when that is damaged or full."""

import logging
import resource
import signal
import threading

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from ptasync.runtime.checkpoint import checkpointer


def line(*stages, director=None):
    model = pt.Composite("model", director=director or pt.DE())
    source, sink = model.add(actors.Clock(1.0), name="source"), actors.Recorder()
    model.chain(source, *map(model.add, stages), model.add(sink, name="sink"))
    return model, sink


def counter(factor=1):
    return line(actors.Accumulator(), actors.Scale(factor))


def saved(folder):
    return sorted(folder.glob("*.checkpoint"))


def test_a_few_checkpoints_are_kept(backend, tmp_path):
    for until in range(4):
        model, sink = counter()
        pt.run(model, until=until, backend=backend, checkpoint=pt.Checkpoints(tmp_path, keep=2))
    assert sink.values == [1, 2, 3, 4]
    assert [path.name for path in saved(tmp_path)] == ["00000004.checkpoint", "00000005.checkpoint"]


def test_a_parameter_that_the_run_left_alone_can_be_given_anew(backend, tmp_path):
    pt.run(counter()[0], until=1, backend=backend, checkpoint=tmp_path)
    model, sink = counter(factor=10)
    pt.run(model, until=3, backend=backend, checkpoint=tmp_path)
    assert sink.values == [1, 2, 30, 40]


@pytest.mark.parametrize("spoil", [lambda data: data[:-9], lambda data: b"", bytes.swapcase])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(spoil, backend, tmp_path, caplog):
    for until in (1, 3):
        pt.run(counter()[0], until=until, backend=backend, checkpoint=tmp_path)
    last = saved(tmp_path)[-1]
    last.write_bytes(spoil(last.read_bytes()))
    model, sink = counter(factor=10)
    pt.run(model, until=3, backend=backend, checkpoint=tmp_path)
    assert sink.values == [1, 2, 30, 40]
    assert f"{last} is damaged" in caplog.text
    assert "Falling back to 00000002.checkpoint" in caplog.text


def test_a_run_does_not_start_afresh_over_checkpoints_that_it_cannot_read(backend, tmp_path):
    pt.run(counter()[0], until=1, backend=backend, checkpoint=tmp_path)
    last = saved(tmp_path)[-1]
    last.write_bytes(last.read_bytes().replace(b"checkpoint 1 ", b"checkpoint 2 "))
    with pytest.raises(pt.CheckpointError, match="has format 2"):
        pt.run(counter()[0], until=2, backend=backend, checkpoint=tmp_path)
    for path in saved(tmp_path):
        path.write_text("?")
    with pytest.raises(pt.CheckpointError, match=r"every checkpoint in .* is damaged"):
        pt.run(counter()[0], until=2, backend=backend, checkpoint=tmp_path)


def test_a_different_model_is_refused_with_the_difference(backend, tmp_path):
    pt.run(counter()[0], until=1, backend=backend, checkpoint=tmp_path)
    other, _ = line(actors.Accumulator(), director=pt.PN())
    with pytest.raises(pt.CheckpointError, match=r"was DE and is now PN.*'scale' is gone"):
        pt.run(other, until=2, backend=backend, checkpoint=tmp_path)


async def test_one_run_at_a_time_has_a_directory_and_leaving_saves_it(tmp_path):
    model, sink = counter()
    async with pt.start(model, checkpoint=tmp_path) as run:
        await run.checkpoint()
        with pytest.raises(pt.CheckpointError, match="another run is using it"):
            async with pt.start(counter()[0], checkpoint=tmp_path) as second:
                await second.wait()
    with pytest.raises(pt.CheckpointError, match="has ended"):
        await run.checkpoint()
    again, restored = counter(factor=0)
    async with pt.start(again, until=0, checkpoint=tmp_path) as run:
        await run.wait()
    assert restored.values == sink.values != []


def test_sigterm_saves_the_run(backend, tmp_path):
    def signal_at_five(count):
        if count == 5:
            signal.raise_signal(signal.SIGTERM)
        return count

    model, sink = line(actors.Accumulator(), actors.Map(signal_at_five))
    with pytest.raises(SystemExit):
        pt.run(model, backend=backend, checkpoint=tmp_path)
    again, restored = line(actors.Accumulator(), actors.Map(lambda count: 0))
    pt.run(again, until=len(sink.values), backend=backend, checkpoint=tmp_path)
    assert restored.values == [*sink.values, 0]


def test_a_finished_run_is_not_redone(backend, tmp_path, caplog):
    calls = []
    for _ in range(2):
        model, sink = line(actors.Take(2), actors.Map(calls.append))
        result = pt.run(model, backend=backend, checkpoint=tmp_path)
        assert (result.reason, result.time, sink.times, calls) == ("finished", 1, [0, 1], [1, 1])
    assert "holds a run that has finished" in caplog.text


class Holder(pt.Actor):
    input = pt.Input()
    output = pt.Output()
    held: object = None


class Opener(Holder):
    def initialize(self):
        self.held = threading.Lock()


@pt.process
async def relay(input: pt.Input, output: pt.Output):
    async for token in input:
        await output.send(token)


def test_what_cannot_be_saved_is_named_at_the_start(backend, tmp_path):
    model, sink = line(relay(), Holder(held=object()))
    model.chain(model.add(actors.Iterate(iter([1]))), model.add(actors.Discard()))
    with pytest.raises(pt.ModelError) as refusal:
        pt.run(model, until=1, backend=backend, checkpoint=tmp_path)
    for words in ("process 'relay'", "field holder.held", "'iterate' cannot be resumed: its items"):
        assert words in str(refusal.value)
    model, sink = line(Opener())
    with pytest.raises(pt.ModelError, match=r"field opener\.held"):
        pt.run(model, until=1, backend=backend, checkpoint=tmp_path)
    assert not sink.values and not saved(tmp_path)


def test_a_moml_model_is_refused_at_the_start(backend, tmp_path):
    (tmp_path / "model.xml").write_text(
        '<entity name="m" class="ptolemy.actor.TypedCompositeActor">'
        '<property name="d" class="ptolemy.domains.de.kernel.DEDirector"/></entity>'
    )
    with pytest.raises(pt.ModelError, match="is a MoML model"):
        pt.run(pt.load(tmp_path / "model.xml"), backend=backend, checkpoint=tmp_path / "saved")


class Trap:
    sprung = 0

    def __reduce__(self):
        return spring, ()


def spring():
    Trap.sprung += 1
    return Trap()


def test_loading_runs_no_code_without_the_opt_in(backend, tmp_path):
    options, before = pt.Checkpoints(tmp_path, pickle=True), Trap.sprung
    pt.run(line(Holder(held=Trap()))[0], until=1, backend=backend, checkpoint=options)
    with pytest.raises(pt.CheckpointError, match="Opt in to pickle"):
        pt.run(line(Holder())[0], until=2, backend=backend, checkpoint=tmp_path)
    assert Trap.sprung == before
    pt.run(line(holder := Holder())[0], until=2, backend=backend, checkpoint=options)
    assert isinstance(holder.held, Trap)


async def test_a_full_disk_is_reported_and_costs_no_checkpoint(tmp_path):
    model, _ = line(holder := Holder())
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    async with pt.start(model, checkpoint=tmp_path) as run:
        await run.checkpoint()
        before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
        await run.pause()
        holder.held = "x" * 2**22
        resource.setrlimit(resource.RLIMIT_FSIZE, (2**21, limits[1]))
        try:
            with pytest.raises(pt.CheckpointError, match="File too large"):
                await run.checkpoint()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before
        holder.held = None
    assert len(saved(tmp_path)) == 3


async def test_a_timed_save_that_fails_is_logged_and_the_last_one_fails_the_run(tmp_path, caplog):
    model, _ = line(holder := Holder())
    with pytest.raises(pt.CheckpointError, match=r"\['holder'\]"):
        async with pt.start(model, checkpoint=pt.Checkpoints(tmp_path, every=0.001)) as run:
            await run.checkpoint()
            holder.held = object()
            while not any(record.levelno == logging.ERROR for record in caplog.records):
                await anyio.sleep(0.001)
            assert not run.done


async def test_a_process_that_comes_to_no_safe_point_is_named(tmp_path, monkeypatch):
    reached = anyio.Event()

    class Stuck(pt.Actor):
        resumable = True
        input = pt.Input()

        async def before_checkpoint(self):
            pass

        async def run(self):
            reached.set()
            await anyio.sleep_forever()

    monkeypatch.setattr(checkpointer, "PATIENCE_SECONDS", 0.05)
    model, _ = line(director=pt.PN())
    model.connect(model["source.output"], model.add(Stuck()).input)
    with pytest.raises(pt.CheckpointError, match="'stuck' came to no safe point"):
        async with pt.start(model, checkpoint=tmp_path):
            await reached.wait()


@pytest.mark.parametrize("options", [{"every": 0}, {"every": "1"}, {"keep": 0}])
def test_senseless_options_are_refused(options):
    with pytest.raises(pt.ModelError, match=next(iter(options))):
        pt.Checkpoints("saved", **options)
