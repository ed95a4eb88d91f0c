"""A run's life: check, start, pause, watch, stop."""
