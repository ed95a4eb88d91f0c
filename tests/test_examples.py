import sys
from pathlib import Path

import pytest

import ptasync as pt

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture(autouse=True)
def _own_import_path(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


def test_running_sum(backend, capsys):
    pt.run(pt.load(EXAMPLES / "running_sum.py"), backend=backend)
    assert capsys.readouterr().out.split() == [str(n * (n + 1) // 2) for n in range(1, 11)]


def test_hamming_numbers_need_growth(backend, capsys):
    result = pt.run(pt.load(EXAMPLES / "hamming.py"), backend=backend)
    smooth = [str(n) for n in range(1, 1000) if 30**10 % n == 0]
    assert capsys.readouterr().out.split() == smooth[:60]
    assert max(channel.capacity for channel in result.snapshot.channels) > 1


def test_log_analyser_on_its_sample(backend, capsys):
    pt.run(pt.load(EXAMPLES / "log_analyser.py"), backend=backend)
    out = capsys.readouterr().out
    assert [row.split()[1:5] for row in out.splitlines()[1:5]] == [
        ["09:00:00", "4", "0", "0"],
        ["09:01:00", "6", "2", "2"],
        ["09:02:00", "2", "0", "0"],
        ["09:05:00", "2", "0", "0"],
    ]
    assert "lines: 17, without a time stamp: 3, errors: 2, warnings: 2" in out


@pytest.mark.parametrize(
    ("line", "row"),
    [
        ("2025-06-24 14:36:25 install libgpg-error0:amd64", "2025-06-24 14:36:00 1 0 0 install"),
        ("Feb 29 04:05:06 box sshd[12]: Failed password", "Feb 29 04:05:00 1 1 0 sshd"),
        (
            '::1 - - [03/Mar/2024:10:11:12 +0100] "GET /a?b HTTP/1.1" 404 9',
            "2024-03-03 10:11:00 1 0 1 GET /a",
        ),
        ("2024/03/03 10:11:12 [error] 7#7: open() failed", "2024-03-03 10:11:00 1 1 0 open"),
        ('{"level":"warn","ts":1700000000.5,"msg":"disk low"}', "2023-11-14 22:13:00 1 0 1 disk"),
        ("Start-Date: 2025-06-24  14:36:25", "2025-06-24 14:36:00 1 0 0 Start-Date"),
        ("2024-13-45T10:11:12Z nonsense", "lines: 1, without a time stamp: 1"),
    ],
)
def test_log_analyser_knows_common_formats(line, row, tmp_path, capsys):
    (tmp_path / "log").write_text(line)
    model = pt.load(EXAMPLES / "log_analyser.py")
    model["read"].path = tmp_path / "log"
    pt.run(model)
    assert row in " ".join(capsys.readouterr().out.split())
