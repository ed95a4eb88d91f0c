import pytest


@pytest.fixture
def threads(monkeypatch):
    """Runs workers as threads. Set `longest_delay` on it to have messages overtake each other."""
    pytest.importorskip("ray", reason="the extra `ray` is not installed")
    from ptasync.cluster.driver import Driver
    from tests.cluster.threads import Threads

    transport = type("Threads", (Threads,), {})
    monkeypatch.setattr(Driver, "transport_type", transport)
    return transport
