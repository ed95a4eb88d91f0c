"""Recording what comes into a run from outside, and running it again from that alone."""

from __future__ import annotations

import os
import secrets
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from ptasync.kernel.errors import ModelError
from ptasync.runtime import codec
from ptasync.runtime.extension import Extension
from ptasync.runtime.options import Options
from ptasync.runtime.replay.player import Player
from ptasync.runtime.replay.recorder import Recorder
from ptasync.runtime.replay.recording import Recording
from ptasync.runtime.runner import Runner


@dataclass(frozen=True)
class Plan:
    """What must be settled before the model is elaborated."""

    options: Options
    extension: Callable[[Runner], Extension]
    excused: tuple[str, ...] = ()  # the actors that a recording stands in for


def plan(options: Options) -> Plan:
    record, replay, seed = options.record_inputs, options.replay, options.seed
    if record is not None and replay is not None:
        raise ModelError("a replay takes no inputs, so there are none to record. Choose one.")
    if options.checkpoint is not None:
        raise ModelError(
            "a recording begins with the model's first instant, and a run that keeps checkpoints "
            "may begin at any. Leave out the checkpoints, or the recording."
        )
    if record is not None:
        seeded = replace(options, seed=secrets.randbits(53) if seed is None else seed)
        return Plan(seeded, partial(Recorder, path=os.fspath(record)))
    assert replay is not None
    recording = Recording(os.fspath(replay))
    try:
        header = recording.last("model")
    finally:
        recording.close()
    as_recorded = replace(
        options,
        seed=codec.decode(header["seed"], "the recorded seed") if seed is None else seed,
        until=codec.decode(header["until"], "until"),
        iterations=header["iterations"],
    )
    player = partial(Player, recording=recording, until=options.until, most=options.iterations)
    return Plan(as_recorded, player, (*header["outside"], *header["sources"]))
