"""Many passes of a numeric region at once, on numpy arrays.

Like `fire`, a `fire_block` changes nothing. So a block can be given up at any point before its
postfires, and the same tokens be sent through in a shorter one, or one by one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from ptasync.actors.blocks import Block, Declined, as_block, joined
from ptasync.actors.filters import Polyphase
from ptasync.actors.lending import Items, lends_items
from ptasync.fusion.feeds import ChannelFeed
from ptasync.fusion.fitness import own_form
from ptasync.kernel.channel import read_only
from ptasync.kernel.errors import EndOfStream
from ptasync.kernel.fields import is_ours
from ptasync.kernel.task import CURSOR
from ptasync.lowlevel import Abort, Port, Task

if TYPE_CHECKING:
    from ptasync.fusion.region import Clock

LEAST = 48
"""Tokens in a block. Fewer are quicker one by one."""

_CHEAP_FACTOR = 6  # times as many, if no actor does more than a sum or two for each
_FIRST = 2**10
_MOST = 2**15  # so that the arrays stay in the processor's cache
_QUICK, _OVERHEAD = 0.004, 0.0001  # seconds: for a block, and for each actor in it
_LONGEST_BACKOFF = 256
_NATIVE = {float: np.dtype(np.float64), int: np.dtype(np.int64), bool: np.dtype(bool)}


def objection(task: Task) -> str | None:
    """Why a task has no block form, if it has none."""
    if lends_items(task):
        return None
    if task.actor is None or task.is_process or task.suspends:
        return "it is not a plain reactive actor"
    if task.interceptors:
        return "it is supervised"
    if any(c.copies or not c.target.rate or not c.source.rate for c in task.channels_out()):
        return "its tokens are copied, or have the rate 0"
    if (task.outputs or task.overrides("fire")) and own_form(task, "fire_block") is None:
        return "it has no fire_block()"
    if task.overrides("postfire") and own_form(task, "postfire_block", "postfire") is None:
        return "it has no postfire_block()"
    return None


class Blocks:
    """`firings` are those of one pass, writers before readers. Channels between them are empty."""

    def __init__(self, firings: Mapping[Task, int], feeds: Sequence[ChannelFeed | Items]) -> None:
        self._firings = firings
        self._actors = {task: count for task, count in firings.items() if not task.is_process}
        self._forms = {task: own_form(task, "fire_block") for task in self._actors}
        self._feeds = {feed: firings[feed.port.task] * feed.port.rate for feed in feeds}
        links, fed = [c for task in firings for c in task.channels_out()], {f.port for f in feeds}
        self._inner = [c for c in links if c.target.task in firings and c.target not in fed]
        self._outlets = [c for c in links if c.target.task not in firings or c.target in fed]
        self._ports = [port for task in firings for port in task.outputs]
        self._spent = self._spent_ports()
        self._widest = max(count * port.rate for t, count in firings.items() for port in _ports(t))
        self._engine = next(iter(firings)).engine
        self.least = LEAST * (_CHEAP_FACTOR if all(map(_is_cheap, self._actors)) else 1)
        self._size = _FIRST
        self._backoff = self._waiting = 0  # calls to let pass, after blocks have been declined

    def _spent_ports(self) -> dict[Task, list[Port]]:
        """Those whose arrays can go once a task has fired. Fresh memory costs more than sums."""
        last: dict[Port, Task] = {}
        for task in self._actors:
            for channel in task.channels_in():
                last[channel.source] = last[channel.target] = task
        kept = {
            port for task in self._actors if task.overrides("postfire") for port in _ports(task)
        }
        kept.update(channel.source for channel in self._outlets)
        spent: dict[Task, list[Port]] = {task: [] for task in self._actors}
        for port in last.keys() - kept:
            spent[last[port]].append(port)
        return spent

    def run(self, most: int, clock: Clock | None) -> int:
        """Make up to `most` passes with the tokens that are there, and return how many."""
        for feed, each in self._feeds.items():
            most = min(most, feed.available() // each)
        if most * self._widest < self.least or any(port.probe for port in self._ports):
            return 0
        if self._waiting:
            self._waiting -= 1
            return 0
        cursor, done = CURSOR.get(), 0
        before, cursor.task = cursor.task, None  # a block has no one time, and draws no numbers
        self._engine.probes.batch()
        try:
            while (
                count := min(most - done, -(-self._size // self._widest))
            ) * self._widest >= LEAST:
                began = perf_counter()
                if (blocks := self._fire(count)) is None:
                    self._size = count * self._widest // 2
                    if count > 1:
                        continue
                    break
                self._commit(count, blocks, clock)
                done += count
                self._resize(perf_counter() - began)
                if self._engine.credit < 0 or self._engine.needs_turn():
                    self._engine.credit = -1
                    break
        finally:
            self._engine.probes.batch()
            cursor.task = before
            for task in self._actors:
                _clear(task)
        self._size = max(self._size, LEAST)
        self._backoff = self._waiting = 0 if done else min(2 * self._backoff + 1, _LONGEST_BACKOFF)
        return done

    def _resize(self, seconds: float) -> None:
        """Part of an actor's time is the same for any block, and a shorter one saves none of it."""
        quick = _QUICK + _OVERHEAD * len(self._actors)
        if seconds < quick:
            self._size = min(4 * self._size, _MOST)
        elif seconds > 4 * quick:
            self._size = max(self._size // 2, LEAST)

    def _fire(self, passes: int) -> dict[Any, Block] | None:
        blocks: dict[Any, Block] = {}
        try:
            with np.errstate(all="raise", under="ignore"):
                for feed, each in self._feeds.items():
                    blocks[feed.port] = joined(list(map(as_block, feed.pieces(passes * each))))
                for task, each in self._actors.items():
                    for channel in task.channels_in():
                        if channel.target not in blocks:
                            blocks[channel.target] = blocks[channel.source]
                    if (form := self._forms[task]) is not None:
                        _fire(task, form, passes * each, blocks)
                    for port in self._spent[task]:
                        blocks.pop(port, None)
        except Exception:
            return None
        return blocks

    def _commit(self, passes: int, blocks: dict[Any, Block], clock: Clock | None) -> None:
        timeline = next(iter(self._firings)).timeline
        stamps: dict[str, Sequence[int]] = {}
        if clock is not None:
            upcoming = stamps[clock.field] = clock.upcoming(passes)
            setattr(timeline, clock.field, upcoming[-1])
            clock.passed(passes)
        ticks = stamps.get("ticks", [timeline.ticks])
        microsteps = stamps.get("microstep", [timeline.microstep])
        for block in blocks.values():
            block.ticks, block.microsteps = ticks, microsteps
        for task, each in self._firings.items():
            task.firings += passes * each
            task.fused = True
        for channel in self._inner:
            channel.sent += passes * self._firings[channel.source.task] * channel.source.rate
        for channel in self._outlets:
            if not channel.abandoned:
                channel.extend(list(blocks[channel.source]))
        for feed, each in self._feeds.items():
            feed.consume(passes * each)
        for task, each in self._actors.items():
            if task.overrides("postfire"):
                _postfire(task, passes * each, blocks)


def _ports(task: Task) -> list[Port]:
    return [*task.inputs, *task.outputs]


def _is_cheap(task: Task) -> bool:
    return is_ours(type(task.actor)) and not isinstance(task.actor, Polyphase)


def _clear(task: Task) -> None:
    for port in task.inputs:
        port.token, port.present, port.batch = None, False, None
    for output in task.outputs:
        output.tokens.clear()


def _show(task: Task, form: Any, blocks: dict[Any, Block]) -> None:
    """The library's forms look out for overflow. Others get whole numbers that cannot."""
    _clear(task)
    careful = is_ours(form)
    for channel in task.channels_in():
        port, block = channel.target, blocks[channel.target]
        array = block.array
        if not careful and array.dtype.kind in "iu":
            array = array.astype(object) if block.plain else np.fromiter(array, object)
        port.token = read_only(array)
        port.present, port.batch = True, block  # type: ignore[assignment]


def _fire(task: Task, form: Any, count: int, blocks: dict[Any, Block]) -> None:
    """One ordinary firing shows what type the tokens have, and that the two forms agree."""
    _clear(task)
    for channel in task.channels_in():
        channel.target.show(blocks[channel.target].tokens(slice(channel.target.rate)))
    if task.fire() is not None:
        raise Declined
    samples = [port.tokens[:] for port in task.outputs]
    _show(task, form, blocks)
    form(count)
    for port, sample in zip(task.outputs, samples, strict=True):
        (array,) = port.tokens
        if type(array) is not np.ndarray or array.shape != (count * port.rate,):
            raise Declined
        native = _NATIVE.get(type(sample[0]))
        if array.dtype == object or type(sample[0]) is bool:
            block = as_block(array.tolist())
        elif array.dtype.kind in "biuf" and (native is None or array.dtype == native):
            block = Block(array, plain=native is not None)
        else:
            raise Declined
        for ours, theirs in zip(block.tokens(slice(port.rate)), sample, strict=True):
            if type(ours) is not type(theirs) or (ours != theirs and repr(ours) != repr(theirs)):
                raise Declined
        blocks[port] = block
    _clear(task)


def _postfire(task: Task, count: int, blocks: dict[Any, Block]) -> None:
    form, actor = own_form(task, "postfire_block", "postfire"), task.actor
    assert actor is not None
    _show(task, form, blocks)
    for port in task.outputs:
        port.tokens.append(read_only(blocks[port].array))
    plain = all(blocks[port].plain for port in _ports(task) if port in blocks)
    before = dict(vars(actor))
    try:
        form(count)
    except Exception as error:
        if isinstance(error, EndOfStream):
            error = RuntimeError("postfire_block() cannot finish an actor. Raise in fire_block().")
        _clear(task)
        task.raised(error)
        raise Abort from None
    for name, value in vars(actor).items() if plain else ():
        # numpy's sums must not change the type of its state.
        if isinstance(value, np.generic) and not isinstance(before.get(name), np.generic):
            vars(actor)[name] = value.item()
