"""What each address answers."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Awaitable, Callable, Hashable
from contextlib import suppress
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any

import anyio

from ptasync.kernel.errors import Error
from ptasync.kernel.logs import logger
from ptasync.observe.sampler import Sampler
from ptasync.observe.server import blockage, guard
from ptasync.observe.server.bridge import Blocked, Bridge
from ptasync.observe.server.messages import Refusal, Request, Response, as_json
from ptasync.runtime.runner import Runner

_STATIC = Path(__file__).parent.parent / "static"
_KINDS = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".txt": "text/plain"}
_COMMANDS = ("/api/pause", "/api/resume", "/api/step", "/api/stop", "/api/set")
_FRESH_SECONDS = 0.1  # for so long, every client that asks the same gets the same answer
_MOST_SHARED = 16


class Routes:
    def __init__(self, run: Runner, sampler: Sampler, token: str) -> None:
        self._run, self._sampler, self._token = run, sampler, token
        self._bridge = Bridge(run)
        # A path is only ever a key here, so none can lead out of the folder.
        self._files = {
            f"/static/{file.relative_to(_STATIC).as_posix()}": file
            for file in _STATIC.rglob("*")
            if file.suffix in _KINDS
        }
        self._files["/"] = _STATIC / "index.html"
        self._loaded: dict[str, Response] = {}
        self._shared: dict[Hashable, tuple[float, Response]] = {}
        # Parts wait longer for a blocked loop, and must not hold up the views of the whole.
        self._turns = defaultdict[bool, anyio.Lock](lambda: anyio.Lock(fast_acquire=True))
        self._refresh()  # now, in case the very first firing blocks the loop

    def _refresh(self) -> None:
        self._graph, self._snapshot = self._sampler.graph(), self._sampler.snapshot()

    async def answer(self, request: Request) -> Response:
        try:
            guard.admit(request, self._token)
            if request.path in _COMMANDS:
                _require(request, "POST")
                return await self._command(request)
            await self._bridge.throttle()
            return await self._look(request)
        except Refusal:
            await self._bridge.throttle()
            raise
        except Blocked:
            raise Refusal(503, self._hog()["text"]) from None
        except Exception as error:
            logger().exception("the inspector could not answer %r", request.path)
            raise Refusal(500, f"internal error, {type(error).__name__}: {error}") from None

    async def _look(self, request: Request) -> Response:
        path, sampler = request.path, self._sampler
        if path in self._files:
            _require(request, "GET", "HEAD")
            return self._file(path)
        views = {
            "/api/graph": self._of_graph,
            "/api/snapshot": self._of_snapshot,
            "/metrics": self._of_metrics,
        }
        key: Hashable = path
        make: Callable[[], Awaitable[Response]]
        if path in views:
            make = views[path]
        elif path == "/api/actor":
            name = _field(request, "name")
            key, make = (path, name), partial(self._of_part, partial(sampler.actor, name))
        elif path == "/api/channel":
            name, after = _field(request, "id"), request.query.get("after") or "0"
            if not (after.isascii() and after.removeprefix("-").isdigit() and len(after) < 20):
                raise Refusal(400, "after must be a whole number.")
            look = partial(sampler.channel, name, int(after))
            key, make = (path, name, after), partial(self._of_part, look)
        else:
            raise Refusal(404, "there is no such route. Try /, /api/snapshot or /metrics.")
        _require(request, "GET", "HEAD")
        return await self._share(key, make)

    async def _share(self, key: Hashable, make: Callable[[], Awaitable[Response]]) -> Response:
        oldest = monotonic() - _FRESH_SECONDS
        async with self._turns[isinstance(key, tuple)]:
            if key in self._shared and self._shared[key][0] >= oldest:
                return self._shared[key][1]
            await self._bridge.throttle()
            shared = self._shared  # a command meanwhile replaces it, and so drops this answer
            response = await make()
            shared.pop(key, None)
            shared[key] = (monotonic(), response)
            if len(shared) > _MOST_SHARED:
                del shared[next(iter(shared))]
            return response

    def _file(self, path: str) -> Response:
        if path not in self._loaded:
            file = self._files[path]
            body = file.read_bytes().replace(b"__TOKEN__", self._token.encode())
            self._loaded[path] = Response(body, f"{_KINDS[file.suffix]}; charset=utf-8")
        return self._loaded[path]

    def _hog(self) -> dict[str, Any]:
        running = self._sampler._profiler.running()
        return blockage.finding(running, self._bridge.thread, self._bridge.blocked_for)

    async def _sample(self) -> dict[str, Any]:
        try:
            await self._bridge.call(self._refresh, quick=True)
        except Blocked:
            return blockage.overlaid(self._snapshot, self._hog())
        return self._snapshot

    async def _of_snapshot(self) -> Response:
        return as_json(await self._sample())

    async def _of_metrics(self) -> Response:
        from ptasync.observe import metrics

        return Response(metrics.exposition(await self._sample()), metrics.CONTENT_TYPE)

    async def _of_graph(self) -> Response:
        with suppress(Blocked):
            self._graph = await self._bridge.call(self._sampler.graph, quick=True)
        return as_json(self._graph)

    async def _of_part(self, look: Callable[[], object]) -> Response:
        try:
            return as_json(await self._bridge.call(look))
        except (Error, LookupError) as error:
            raise Refusal(404, _text(error)) from None

    async def _command(self, request: Request) -> Response:
        run = self._run
        ended = Refusal(409, "the run has ended.")
        if run.done:
            raise ended
        try:
            if request.path == "/api/resume":
                await self._bridge.call(lambda: run.done or run.resume())  # type: ignore[func-returns-value]
            elif request.path == "/api/stop":
                await self._bridge.call(lambda: run.done or run.stop())  # type: ignore[func-returns-value]
            elif not await self._bridge.command(self._work(request)):
                raise ended if run.done else Refusal(504, "the model has not come to rest yet.")
        except (Error, LookupError, ValueError) as error:
            raise Refusal(400, _text(error)) from None
        finally:
            self._shared = {}
        return as_json({"ok": True})

    def _work(self, request: Request) -> Callable[[], Awaitable[object]]:
        if request.path != "/api/set":
            return self._run.pause if request.path == "/api/pause" else self._run.step
        try:
            sent = json.loads(request.body)
            texts = [sent[name] for name in ("actor", "parameter", "value")]
        except (ValueError, LookupError, TypeError, RecursionError):
            texts = [None]
        if not all(isinstance(text, str) for text in texts):
            raise Refusal(400, 'send a JSON object of the texts "actor", "parameter" and "value".')
        return partial(self._sampler.set, *texts)


def _require(request: Request, *methods: str) -> None:
    if request.method not in methods:
        raise Refusal(405, f"this route takes {methods[0]}.", ("Allow", ", ".join(methods)))


def _field(request: Request, name: str) -> str:
    if name not in request.query:
        raise Refusal(400, f"add {name}=... to the query.")
    return request.query[name]


def _text(error: Exception) -> str:
    return str(error.args[0] if isinstance(error, KeyError) and error.args else error)
