import anyio
import numpy as np
import pytest

import ptasync as pt
from ptasync import actors
from tests.kernel.models import line, outputs


def test_arrays_that_are_sent_are_read_only(backend):
    class Arrays(pt.Actor):
        output = pt.Output()

        async def run(self):
            for _ in range(200):
                await self.output.send(np.zeros(1))

    actor = Arrays()
    writeable = actors.Map(lambda array: array.flags.writeable)
    assert outputs(backend, actor, writeable) == [False] * 200


def test_a_send_does_nothing_until_it_is_awaited(backend):
    @pt.process
    async def source(output: pt.Output[int]):
        for _ in range(200):
            output.send(0).close()
            async with anyio.create_task_group() as group:
                group.start_soon(output.send, 1)

    assert outputs(backend, source()) == [1] * 200


def test_a_send_without_await_is_refused():
    @pt.process
    async def function(output: pt.Output[int]):
        output.send(1)

    class Method(pt.Actor):
        output = pt.Output[int]()

        async def run(self):
            self.output.send(abs(-1))

    for kind in (function, Method):
        with pytest.raises(pt.ModelError, match=r"output.send\(\) is not awaited"):
            line(kind())
