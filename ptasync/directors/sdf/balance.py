"""The balance equations: how often each actor fires in one iteration."""

from __future__ import annotations

import math
from collections import defaultdict
from fractions import Fraction
from typing import Any, TypeAlias

from ptasync.kernel.errors import ModelError, listing
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import Channel, Level, Task

MAX_FIRINGS = 10_000_000
"""In one iteration."""

Party: TypeAlias = "Task | Input[Any] | Output[Any]"
"""A task, or a port of the composite, whose 'firings' are the tokens that cross it."""


def repetitions(level: Level, channels: list[Channel], factor: int = 1) -> dict[Party, int]:
    """The least firings that leave every channel as it was. Unconnected parts count apart."""
    firings = {party: factor * count for party, count in _balance(level, channels).items()}
    if sum(firings.values()) > MAX_FIRINGS:
        busiest = max(firings, key=firings.__getitem__)
        raise ModelError(
            f"one iteration of {level.name!r} would take more than {MAX_FIRINGS} firings, with "
            f"{_name(busiest)!r} the busiest. Use PN, or simpler rates."
        )
    return firings


def party_of(port: Input[Any] | Output[Any]) -> Party:
    task = port.task
    return port if task is task.level.entry or task is task.level.exit else task


def _name(party: Party) -> str:
    return party.name if isinstance(party, Task) else party.full_name


def _rates(channel: Channel) -> str:
    return f"{channel.name} (writes {channel.source.rate}, reads {channel.target.rate})"


def _balance(level: Level, channels: list[Channel]) -> dict[Party, int]:
    """Solve firings(writer) * rate written = firings(reader) * rate read, for every channel."""
    links: defaultdict[Party, list[tuple[Party, Fraction, Channel]]] = defaultdict(list)
    for channel in channels:
        written, read = channel.source.rate, channel.target.rate
        if bool(written) != bool(read):
            raise ModelError(
                f"inconsistent rates in {level.name!r}: {_rates(channel)}. "
                "Make both rates zero, or neither."
            )
        if written:
            writer, reader = party_of(channel.source), party_of(channel.target)
            links[writer].append((reader, Fraction(written, read), channel))
            links[reader].append((writer, Fraction(read, written), channel))
    firings: dict[Party, int] = {}
    roots: list[Party] = [*level.tasks, *level.entry.outputs, *level.exit.inputs]
    for root in roots:
        if root in firings:
            continue
        ratios, reached = {root: Fraction(1)}, [root]
        came_by: dict[Party, tuple[Party, Channel]] = {}
        for party in reached:
            for other, factor, channel in links[party]:
                if other not in ratios:
                    ratios[other], came_by[other] = ratios[party] * factor, (party, channel)
                    reached.append(other)
                elif ratios[other] != ratios[party] * factor:
                    cycle = {channel} | (_trail(party, came_by) ^ _trail(other, came_by))
                    raise ModelError(
                        f"inconsistent rates in {level.name!r}: no numbers of firings balance "
                        f"{listing(sorted(map(_rates, cycle)), '; ')}. Change a rate, or use PN."
                    )
        scale = math.lcm(*(ratio.denominator for ratio in ratios.values()))
        firings.update((party, int(ratio * scale)) for party, ratio in ratios.items())
    return firings


def _trail(party: Party, came_by: dict[Party, tuple[Party, Channel]]) -> set[Channel]:
    channels = set()
    while party in came_by:
        party, channel = came_by[party]
        channels.add(channel)
    return channels
