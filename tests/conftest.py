"""Every test runs on both backends.

A test that calls `pt.run` takes the `backend` fixture. An `async def` test needs nothing: it runs
once under anyio's plugin on asyncio, and once under pytest-trio.

With PTASYNC_TEST_UVLOOP set, asyncio's loop is uvloop.
"""

import asyncio
import gc
import inspect
import os

import pytest

from ptasync.fusion import fitness

# Most tests are too short for anything to be compiled. This has them all run on fused code.
if os.environ.get("PTASYNC_TEST_EAGER_FUSION"):
    fitness.WARM_UP = 0

if os.environ.get("PTASYNC_TEST_UVLOOP"):
    import uvloop

    asyncio.events.new_event_loop = asyncio.new_event_loop = uvloop.new_event_loop


@pytest.fixture(params=["asyncio", "trio"])
def backend(request):
    return request.param


@pytest.hookimpl(tryfirst=True)
def pytest_pycollect_makeitem(collector, name, obj):
    # anyio's plugin takes the tests whose `anyio_backend` is set; pytest-trio the marked ones.
    if collector.istestfunction(obj, name) and inspect.iscoroutinefunction(obj):
        loops = [
            pytest.param("asyncio", id="asyncio"),
            pytest.param(None, id="trio", marks=pytest.mark.trio),
        ]
        pytest.mark.usefixtures("anyio_backend")(obj)
        pytest.mark.parametrize("anyio_backend", loops)(obj)


def pytest_collection_finish():
    gc.collect()
    gc.freeze()  # or every collection would go through pytest's own half a million objects
