import fcntl
import signal
import struct
import subprocess
import sys
import termios
import time

import pytest

from ptasync.cli import main

ENDLESS = """
import ptasync as pt
model = pt.Composite("m", director=pt.PN())
ramp = model.add(pt.actors.Iterate(range(10**12)), name="ramp")
model.chain(ramp, model.add(pt.actors.Discard()))
"""

WARNS = """
import ptasync as pt

@pt.process
async def talker():
    pt.logger().info("routine")
    pt.logger().warning("too hot")

model = pt.Composite("m", director=pt.PN())
model.add(talker(), name="talker")
"""


def wait_until_full(pipe):
    before = 0
    while True:
        time.sleep(0.05)
        (held,) = struct.unpack("i", fcntl.ioctl(pipe, termios.FIONREAD, b"\0" * 4))
        if held == before > 30_000:
            return
        before = held


@pytest.mark.parametrize("flags", [[], ["--drain", "--backend", "trio"]], ids=["stop", "drain"])
def test_a_stalled_reader_does_not_block_ctrl_c(tmp_path, flags):
    (model := tmp_path / "model.py").write_text(ENDLESS)
    command = [sys.executable, "-m", "ptasync", "run", model, "--record", "ramp.output", *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        try:
            wait_until_full(child.stdout)
            child.send_signal(signal.SIGINT)
            assert child.wait(20) == 130
        finally:
            child.kill()
        assert child.stdout.read().endswith(b"}\n")
        assert b"were not written: nothing reads them" in child.stderr.read()


def test_warnings_go_to_standard_error(tmp_path, capsys, monkeypatch):
    (model := tmp_path / "model.py").write_text(WARNS)
    with monkeypatch.context() as patch:
        patch.setattr("logging.root.handlers", [])
        assert main(["run", str(model)]) == 0
    assert capsys.readouterr() == ("", "ptasync: warning: talker at 0.0: too hot\n")


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [(["--checkpoint-every", "1"], "Add --checkpoint DIR"), (["--speed", "0"], "more than 0")],
)
def test_flags_that_make_no_sense_are_wrong_usage(capsys, flags, complaint):
    assert main(["run", "model.py", *flags]) == 2
    assert complaint in capsys.readouterr().err
