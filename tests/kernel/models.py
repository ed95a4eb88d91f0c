"""The small models that tests of building and running share."""

import ptasync as pt
from ptasync import actors


def line(*stages, name="m", **settings):
    """A PN model of the stages in a chain, and the recorder at its end."""
    model = pt.Composite(name, pt.PN(**settings))
    sink = actors.Recorder()
    model.chain(*map(model.add, [*stages, sink]))
    return model, sink


def outputs(backend, *stages):
    model, sink = line(*stages)
    pt.run(model, backend=backend)
    return sink.values
