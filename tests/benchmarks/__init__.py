"""Benchmarks: ratios to a peer, measured in one run. Run `python -m tests.benchmarks`."""
