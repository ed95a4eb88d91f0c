"""The actors that coordinate processes under CSP."""

import pytest

import ptasync as pt
from ptasync import actors


class Writer(pt.Actor):
    """Works for `period` before each send, and notes when the send was over."""

    output = pt.Output()
    tokens: tuple = ()
    period: float = 0
    times: tuple = ()
    inline = True

    async def run(self):
        for token in self.tokens:
            await pt.sleep(self.period)
            await self.output.send(token)
            self.times += (pt.now(),)


class User(pt.Actor):
    """Holds each token for a second, and then hands it on."""

    input = pt.Input()
    output = pt.Output()
    rounds: int = 1
    got: tuple = ()
    inline = True

    async def run(self):
        for _ in range(self.rounds):
            token = await self.input.receive()
            self.got += ((pt.now(), token),)
            await pt.sleep(1)
            await self.output.send(token)


@pytest.fixture
def model():
    return pt.Composite("top", pt.CSP())


def test_a_barrier_holds_the_fast_writer_to_the_slow_one(model, backend):
    barrier = model.add(actors.Barrier())
    writers = [model.add(Writer((1, 2, 3), period)) for period in (1, 5)]
    for writer in writers:
        model.connect(writer.output, barrier.input)
    pt.run(model, backend=backend)
    assert [writer.times for writer in writers] == [(5, 10, 15)] * 2


@pytest.mark.parametrize(
    ("capacity", "times"), [(1, (0, 0, 1, 2)), (2, (0, 0, 0, 1)), (None, (0, 0, 0, 0))]
)
def test_a_buffer_lets_its_writer_get_ahead_and_loses_nothing(model, backend, capacity, times):
    writer, user = model.add(Writer(tuple("abcd"))), model.add(User(4))
    model.chain(writer, model.add(actors.Buffer(capacity)), user)
    pt.run(model, backend=backend)
    assert writer.times == times
    assert user.got == tuple(enumerate("abcd"))


def test_a_buffer_with_no_room_is_refused(model):
    model.chain(model.add(Writer()), model.add(actors.Buffer(0)), model.add(User()))
    with pytest.raises(pt.ModelError, match="capacity"):
        pt.run(model)


def test_a_pool_gives_each_resource_to_one_user_at_a_time(model, backend):
    pool = model.add(actors.ResourcePool(["a", "b"]))
    users = [model.add(User()) for _ in range(4)]
    for user in users:
        model.connect(pool.grant, user.input)
        model.connect(user.output, pool.release)
    pt.run(model, backend=backend)
    assert sorted(user.got[0] for user in users) == [(0, "a"), (0, "b"), (1, "a"), (1, "b")]


def test_a_merge_lets_no_writer_go_before_the_reader_has_the_token(model, backend):
    merge, user = model.add(actors.RendezvousMerge()), model.add(User(3))
    writers = {token: model.add(Writer((token,))) for token in "abc"}
    for writer in writers.values():
        model.connect(writer.output, merge.input)
    model.chain(merge, user)
    pt.run(model, backend=backend)
    assert user.got == tuple(sorted((w.times[0], token) for token, w in writers.items()))
    assert [time for time, _ in user.got] == [0, 1, 2]
