"""Requests, responses and refusals."""

from __future__ import annotations

import json
from dataclasses import dataclass

from ptasync.io.plain import plain


@dataclass(frozen=True)
class Request:
    """A header that was sent twice has its values joined by commas."""

    method: str
    path: str
    query: dict[str, str]
    headers: dict[str, str]
    body: bytes


@dataclass(frozen=True)
class Response:
    body: bytes
    kind: str = "application/json"
    status: int = 200
    headers: tuple[tuple[str, str], ...] = ()


class Refusal(Exception):
    def __init__(self, status: int, text: str, *headers: tuple[str, str]) -> None:
        super().__init__(text)
        body = json.dumps({"error": text[:2000]}).encode()
        self.response = Response(body, status=status, headers=headers)


def as_json(data: object) -> Response:
    try:
        text = json.dumps(data, separators=(",", ":"), allow_nan=False)
    except (ValueError, TypeError):
        text = json.dumps(plain(data), separators=(",", ":"))
    return Response(text.encode())
