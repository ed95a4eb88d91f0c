import math

import numpy
import pytest

import ptasync as pt
from ptasync import actors


def checked(tokens, expect, director=None):
    model = pt.Composite("m", director=director or pt.PN())
    model.chain(model.add(actors.Iterate(tokens)), model.add(expect))
    return model


@pytest.mark.parametrize("director", [pt.PN(), pt.SDF(), pt.SR(), pt.DE()], ids=repr)
def test_it_accepts_close_tokens_on_every_run(backend, director):
    tokens = [1, 0.1 + 0.2, numpy.array([1.0, 2.0]), {"a": (1e-12,)}, math.nan, "x", "extra"]
    values = [1, 0.3, [1, 2], {"a": [0]}, math.nan, "x"]
    model = checked(tokens, actors.Expect(values), director)
    for _ in range(2):
        assert pt.run(model, backend=backend).reason == "finished"


@pytest.mark.parametrize(
    ("tokens", "options", "message"),
    [
        ([1, 3], {}, "token 1 is 3, not 2"),
        ([1, math.nan], {}, "token 1 is nan"),
        ([1, [2]], {}, r"token 1 is \[2\]"),
        ([1], {}, "only 1 of 2"),
        ([1, 2, 3], {"exact": True}, "got 3 after"),
        ([1, 2], {"times": [0, 5]}, "not at 5"),
    ],
)
def test_it_fails_once_and_says_why(backend, tokens, options, message):
    with pytest.raises(pt.ActorError, match=message):
        pt.run(checked(tokens, actors.Expect([1, 2], **options)), backend=backend)


async def test_a_run_that_is_stopped_is_not_blamed_for_missing_tokens():
    async with pt.start(checked([1, 2], actors.Expect([1, 2]), pt.SR()), paused=True) as run:
        await run.step()
        run.stop()
        assert (await run.wait()).reason == "stopped"
