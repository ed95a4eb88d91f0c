"""Actors that each fire once a pass, run for many passes by one generated loop."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from time import perf_counter
from typing import Any, Protocol

from ptasync.actors.lending import Items
from ptasync.directors.stepping import rates_to_watch
from ptasync.fusion import blocks
from ptasync.fusion.code import Code
from ptasync.fusion.feeds import ChannelFeed
from ptasync.fusion.fitness import Irregularities
from ptasync.fusion.handover import Call, Hook
from ptasync.fusion.line import NAMES, Line
from ptasync.kernel.port import Output
from ptasync.kernel.task import CURSOR
from ptasync.lowlevel import Channel, Task

_LONGEST_BURST = 1024
_BURST_SECONDS = 0.001


class Clock(Protocol):
    """Moves time on from pass to pass."""

    field: str  # of the timeline

    def upcoming(self, count: int) -> Sequence[int]: ...

    def passed(self, count: int) -> None: ...


def is_written_first(channel: Channel, place: Mapping[tuple[Task, Hook], int]) -> bool:
    """Whether a pass writes to a channel between two members before it reads from it."""
    read = place[channel.target.task, "fire" if channel.target.feedthrough else "postfire"]
    return place[channel.source.task, "fire"] < read


class Region:
    """`inner` channels stay empty. `carried` ones join two members, and keep their tokens.

    Counts, and the channels at its border, are brought up to date after each burst of passes.
    """

    def __init__(
        self,
        steps: list[tuple[Task, Hook]],
        inner: Collection[Channel],
        irregular: Irregularities,
        *,
        carried: Collection[Channel] = (),
        deep: bool = False,
    ) -> None:
        self.steps = steps
        self.tasks = list(dict.fromkeys(task for task, _ in steps))
        self.inner, self.carried = list(inner), list(carried)
        within = {*inner, *carried}
        place = {step: number for number, step in enumerate(steps)}
        self._growing = [c for c in carried if is_written_first(c, place)]
        self.feeds: list[ChannelFeed | Items] = [
            Items(task) for task in self.tasks if task.is_process
        ]
        self.feeds += [
            ChannelFeed(c, deep)
            for task in self.tasks
            for c in task.channels_in()
            if c not in within
        ]
        self.outlets = [c for task in self.tasks for c in task.channels_out() if c not in within]
        self.ports = [port for task in self.tasks for port in task.outputs]
        self.record: list[Call] | None = None  # of a pass that the director is to take over
        self.stale = False  # it has lost a bet, and its level should be planned again
        self.blocks: blocks.Blocks | None = None
        in_one_go = all(c.target.feedthrough for c in inner) and not carried
        if in_one_go and not any(map(blocks.objection, self.tasks)) and (self.ports or self.feeds):
            self.blocks = blocks.Blocks(dict.fromkeys(self.tasks, 1), self.feeds)
        self._irregular = irregular
        self._engine = self.tasks[0].engine
        self._rated = [port for task in self.tasks for port in rates_to_watch(task)]
        self._sure = {channel.source for channel in within}
        self._leaving: dict[Output[Any], list[Any]] = {c.source: [] for c in self.outlets}
        self._burst = 1  # passes between two looks at the clock
        self._variant: object = None
        self._line: Line
        self._loop: Callable[..., Any]

    @property
    def least_block(self) -> int:
        """The fewest tokens that it would send through as a block."""
        return blocks.LEAST if self.blocks is None else self.blocks.least

    def supply(self, most: int) -> int:
        """How many passes its tokens allow, up to `most`."""
        for feed in self.feeds:
            most = min(most, feed.available())
        return most

    def tightest(self, most: int) -> tuple[int, Channel | None]:
        """How many passes its outlets have room for, up to `most`, and the one that says so."""
        tightest = None
        for channel in self.outlets:
            room = channel.capacity - len(channel.buffer)
            if room < most and not (channel.abandoned or channel.drop):
                most, tightest = max(room, 0), channel
        return most, tightest

    def is_clear(self) -> bool:
        """Whether the channels within are as a pass needs them."""
        for channel in self.inner:
            if channel.buffer or channel.ended:
                return False
        for channel in self._growing:  # below its mark there is room, and no new mark to record
            if len(channel.buffer) >= channel.high_water:
                return False
        return all(channel.buffer for channel in self.carried)

    def run(self, most: int, clock: Clock | None = None, counted: bool = True) -> int:
        """Make up to `most` passes, and return how many are complete.

        It stops early for the event loop, for an actor that asks something of the director, and
        for a pass that is unusual. That one is then in `record`.
        """
        engine, cursor = self._engine, CURSOR.get()
        self.record = None
        if self._has_other_rates():
            return 0
        if self.blocks is not None and most > 1 and (done := self.blocks.run(most, clock)):
            return done
        tapped = [port for port in self.ports if port.probe]
        if self._variant != (variant := (tapped, clock and clock.field)):
            self._compile(tapped, clock)
            self._variant = variant
        before, done = cursor.task, 0
        for port in self._line.shown:
            port.present, port.batch = True, None
        try:
            while True:
                count, began = min(most - done, self._burst), perf_counter()
                streams = [feed.peek(count) for feed in self.feeds]
                if clock is not None:
                    streams.append(clock.upcoming(count))
                engine.unsettled = False
                passes, error, frame = self._loop(cursor, range(1, count + 1), *streams)
                done += passes
                called_back = engine.credit < 0 or engine.unsettled or engine.deferred
                self._settle(passes, counted)
                if clock is not None:
                    clock.passed(passes)
                if error is not None:
                    self._break_off(error, frame)
                    break
                engine.credit -= passes
                fitting = int(passes * _BURST_SECONDS / max(perf_counter() - began, 1e-9))
                if passes == self._burst or fitting < passes:
                    self._burst = max(min(fitting, 2 * passes, _LONGEST_BURST), 1)
                if self._has_other_rates() or done == most or called_back:
                    break
                if engine.needs_turn() or engine.credit < 0:
                    engine.credit = -1  # for the caller to rest
                    break
        finally:
            cursor.task = before
            for port in self._line.shown:
                port.present = False
        return int(done)

    def _has_other_rates(self) -> bool:
        for port in self._rated:
            if port.rate != 1:
                self._irregular.unfit[port.task], self.stale = "it changes its rates", True
                return True
        return False

    def complete_pass(self) -> None:
        """Hand on the tokens of the pass in `record`, whose firings have all been made."""
        assert self.record is not None
        for made in self.record:
            for port, tokens in made.tokens.items():
                self._leaving.get(port, []).extend(tokens)
                if tokens:
                    port.probe(tokens[0])
        self._settle(1, counted=True)

    def _settle(self, passes: int, counted: bool) -> None:
        for task in self.tasks if counted else ():
            task.firings += passes
        for channel in self.inner:
            channel.sent += passes
        for channel in self.carried:
            channel.sent += passes
        for feed in self.feeds:
            feed.consume(passes)
        for channel in self.outlets:
            if not channel.abandoned and (tokens := self._leaving[channel.source]):
                channel.extend(tokens)
        for tokens in self._leaving.values():
            tokens.clear()

    def _break_off(self, error: BaseException, frame: dict[str, Any]) -> None:
        self.record = self._line.record(error, frame)
        for task in self.tasks:
            for output in () if task.is_process else task.outputs:
                output.tokens.clear()
            for port in task.inputs:
                port.present = False
        if self._line.code.mark_of(error).blame not in ("test", "waiting"):
            return
        last, self.stale = self.record[-1], True
        if last.waiting is not None:
            self._irregular.unfit[last.task] = "its firing awaits"
        elif any(len(tokens) > 1 for tokens in last.tokens.values()):
            self._irregular.unfit[last.task] = "it sets several tokens in a firing"
        self._irregular.intermittent.update(
            port for port, tokens in last.tokens.items() if not tokens
        )

    def _compile(self, tapped: list[Output[Any]], clock: Clock | None) -> None:
        code = Code("def burst(cursor, passes, *streams):", engine=self._engine, **NAMES)
        line = self._line = Line(code, self._sure)
        for feed in self.feeds:
            line.variables[feed.port] = f"v{len(line.variables)}"
        targets = ["done", *line.variables.values()]
        if clock is not None:
            targets.append(f"{code.name(self.tasks[0].timeline)}.{clock.field}")
        loop = f"for {', '.join(targets)} in zip(passes, *streams)"
        with code.block("try"), code.block(loop if targets[1:] else "for done in passes"):
            for channel in self.carried:
                line.variables[channel.target] = token = f"v{len(line.variables)}"
                code.add(f"{token} = {code.name(channel.buffer)}[0]")
            for task, hook in self.steps:
                if not task.is_process:
                    getattr(line, hook)(task)
            self._write_exits(tapped)
            changed = "".join(f" or {code.name(port)}.rate != 1" for port in self._rated)
            code.add(f"if engine.credit < 0 or engine.unsettled{changed}: break")
        with code.block("except BaseException as error"):
            code.add("return done - 1, error, dict(locals())")
        code.add("return done, None, None")
        self._loop = code.build()
        for task in self.tasks:
            task.fused = True

    def _write_exits(self, tapped: list[Output[Any]]) -> None:
        line, code = self._line, self._line.code
        for channel in self.carried:
            buffer = code.name(channel.buffer)
            code.add(f"{buffer}.popleft(); {buffer}.append({line.variable(channel.source)})")
        for port in self.ports:
            if port in self._leaving or port in tapped:
                token = line.variable(port)
                with code.block(None if line.is_sure(port) else f"if {token} is not NO_TOKEN"):
                    if port in self._leaving:
                        code.add(f"{code.name(self._leaving[port])}.append({token})")
                    if port in tapped:
                        code.add(f"cursor.task = {code.name(port.task)}")
                        code.add(f"{code.name(port.probe)}({token})")
