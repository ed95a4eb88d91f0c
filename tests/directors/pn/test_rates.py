import ptasync as pt
from ptasync import actors


def test_a_nested_network_hands_out_its_rate_however_small_its_channels(backend):
    model = pt.Composite("outer", pt.SDF())
    inner = model.add(pt.Composite("inner", pt.PN(capacity=1)))
    repeat = inner.add(actors.Repeat(3))
    inner.connect(inner.add_input("input"), repeat.input)
    inner.connect(repeat.output, inner.add_output("output"))
    inner.output.rate = 3
    sink = actors.Recorder()
    model.chain(model.add(actors.Ramp()), inner, model.add(sink))
    pt.run(model, backend=backend, iterations=2)
    assert sink.values == [0, 0, 0, 1, 1, 1]
