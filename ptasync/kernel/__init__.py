"""Actors, ports, channels, tasks and time. The kernel knows no director."""
