import os
import shutil

import anyio
import pytest

import ptasync as pt

pytestmark = pytest.mark.skipif(os.name != "posix", reason="renames files that are open")


def following(source, director=pt.PN):
    model = pt.Composite("m", director=director())
    model.chain(model.add(source), outlet := model.add(pt.io.Outlet()))
    return model, outlet


def append(path, text):
    with open(path, "a") as file:
        file.write(text)


def rename(path):
    path.rename(f"{path}.1")
    path.touch()


def copy_and_truncate(path):
    shutil.copy(path, f"{path}.1")
    os.truncate(path, 0)


@pytest.mark.parametrize("rotate", [rename, copy_and_truncate, os.remove])
async def test_no_line_is_lost_or_doubled_by_a_rotation(rotate, tmp_path):
    path = tmp_path / "app.log"
    model, outlet = following(pt.io.ReadLines(path, follow=True, poll=0.01))
    with anyio.fail_after(20):
        async with pt.start(model):
            append(path, "one\ntw")
            assert await outlet.receive() == "one"
            append(path, "o\nthree\n")
            rotate(path)
            append(path, "four, which is longer than the old file\n")
            assert [(await outlet.receive())[:4] for _ in range(3)] == ["two", "thre", "four"]


async def test_the_old_file_is_read_until_its_writer_moves_on(tmp_path):
    (path := tmp_path / "app.log").write_text("one\n")
    model, outlet = following(pt.io.ReadLines(path, follow=True, poll=0.01))
    with anyio.fail_after(20):
        async with pt.start(model):
            assert await outlet.receive() == "one"
            rename(path)
            for line in ("two", "three"):
                append(f"{path}.1", line + "\n")
                assert await outlet.receive() == line


async def test_a_followed_table_goes_on_with_or_without_a_new_header(tmp_path):
    (path := tmp_path / "log.csv").write_text("Log\nt;v\n")
    model, outlet = following(pt.io.ReadCSV(path, follow=True, poll=0.01, time="t"), pt.DE)
    with anyio.fail_after(20):
        async with pt.start(model) as run:
            for t, text in enumerate(["1;0,5\n", "t;v\n2;0,5\n", "3;0,5\n", "v,t\n0.5,4\n"], 1):
                append(path, text)
                assert await outlet.receive() == {"t": t, "v": 0.5}
                rename(path)
            assert run.snapshot().time == 4
