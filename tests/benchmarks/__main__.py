"""Prints a Markdown table of every benchmark, or of those whose titles hold a given text."""

import argparse
import importlib
import pkgutil
import platform
from pathlib import Path

from tests.benchmarks.harness import measure

SUITES = sorted(
    module.name
    for module in pkgutil.iter_modules([str(Path(__file__).parent)])
    if module.name not in ("__main__", "harness")
)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="part of a title")
    parser.add_argument("--rounds", type=int, default=9, help="timed runs of each side")
    arguments = parser.parse_args()
    suites = [importlib.import_module(f"tests.benchmarks.{name}") for name in SUITES]

    print(f"Python {platform.python_version()} on {platform.machine()}\n")
    print("| Work | Peer | Our time | Ratio | Middle half | Goal |\n|---|---|---|---|---|---|")
    missed = 0
    for suite in suites:
        for comparison in suite.comparisons():
            if arguments.only.lower() in comparison.title.lower():
                row, met = measure(comparison, max(arguments.rounds, 2))
                missed += not met
                print(row, flush=True)
    for suite in () if arguments.only else suites:
        for note in getattr(suite, "notes", list)():
            print(f"\n{note}")
    return 1 if missed else 0


if __name__ == "__main__":
    raise SystemExit(main())
