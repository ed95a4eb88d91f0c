"""The manual stays true: its programs run, its commands parse and its links lead somewhere."""

import re
import runpy
import shlex
import sys
from itertools import pairwise
from pathlib import Path

import pytest

import ptasync as pt
from ptasync import cli

ROOT = Path(__file__).resolve().parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"(?:\$ )?(?:[A-Z_]+=(?:\$\(.*?\)|\S+) )?(?:\.venv/bin/)?ptasync (.+)")


def text(page):
    return page.read_text(encoding="utf-8")


def prose(page):
    return FENCE.sub("", text(page))


def program(page):
    """The page with all but its Python blanked, so that a traceback has the page's line numbers."""
    lines, inside = [], False
    for line in text(page).splitlines():
        fence = line.startswith("```")
        lines.append(line if inside and not fence else "")
        if fence:
            inside = line == "```python"
    return "\n".join(lines)


def commands(page):
    """Whole commands: the lines of blocks, and code in the text that has more than a verb."""
    blocks = [body for kind, body in FENCE.findall(text(page)) if kind in ("", "sh", "console")]
    lines = [line for body in blocks for line in body.splitlines()]
    lines += [span for span in re.findall(r"`([^`]+)`", prose(page)) if ".py" in span]
    found = filter(None, map(COMMAND.fullmatch, lines))
    return [shlex.split(match[1], comments=True) for match in found]


def anchors(page):
    titles = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def leads_somewhere(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


def each(pages):
    return pytest.mark.parametrize("page", list(pages), ids=lambda page: page.name)


@each(page for page in PAGES if program(page).strip())
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    path = tmp_path / f"{page.stem}.py"
    path.write_text(program(page), encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "ray", None)  # no snippet may start one
    runpy.run_path(str(path), run_name="__main__")


@each(filter(commands, PAGES))
def test_the_commands_on_a_page_parse(page):
    for words in commands(page):
        cli._parser().parse_args(words)
        examples = [word for word in words if word.startswith("examples/")]
        settings = [f"--set={value}" for flag, value in pairwise(words) if flag == "--set"]
        for example in examples:
            assert (ROOT / example).exists()
            if settings:
                assert cli.main(["check", str(ROOT / example), *settings]) == 0


@each(PAGES)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)]+)", re.sub(r"`[^`\n]*`", "", prose(page)))
    assert [link for link in links if not leads_somewhere(page, link)] == []


@each(PAGES)
def test_the_names_on_a_page_are_public(page):
    modules = {"pt": pt, "actors": pt.actors, "io": pt.io}
    modules |= {"lowlevel": pt.lowlevel, "testing": pt.testing}
    pattern = rf"(?<![\w./])(?:pt\.)?({'|'.join(modules)})\.(?!md\b|py\b)([A-Za-z]\w*)"
    used = re.findall(pattern, text(page))
    assert [
        f"{module}.{name}" for module, name in used if name not in modules[module].__all__
    ] == []


def test_the_reference_has_every_public_name():
    named = set(re.findall(r"\bpt\.(\w+)", text(ROOT / "docs" / "reference.md")))
    assert set(pt.__all__) - named == set()


@pytest.mark.parametrize("name", ["lowlevel", "testing"])
def test_a_module_has_all_its_names_on_its_page(name):
    named = set(re.findall(rf"\b{name}\.(\w+)", text(ROOT / "docs" / f"{name}.md")))
    assert set(getattr(pt, name).__all__) - named == set()


def test_the_command_line_page_has_every_option():
    written = set(re.findall(r"--[a-z-]+", text(ROOT / "docs" / "command-line.md")))
    (verbs,) = (action for action in cli._parser()._actions if action.dest == "command")
    options = {name for parser in verbs.choices.values() for name in parser._option_string_actions}
    assert {name for name in options if name.startswith("--")} - written == {"--help"}


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in text(README)] == []
