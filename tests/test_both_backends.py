import asyncio

import anyio
import trio


async def test_an_async_test_runs_on_the_backend_in_its_name(request):
    expected = trio.Cancelled if "[trio]" in request.node.name else asyncio.CancelledError
    assert anyio.get_cancelled_exc_class() is expected
