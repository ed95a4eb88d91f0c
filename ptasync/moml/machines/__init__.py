"""Ptolemy II's state machines and modal models, on the scheduler of `Modal`."""
