"""Connectors to the outside world."""
