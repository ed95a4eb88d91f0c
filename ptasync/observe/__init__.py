"""Watching a model: the inspector, metrics, traces, plots and diagrams."""
