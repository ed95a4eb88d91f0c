"""Who may ask: this machine's own pages and programs, with the token."""

from __future__ import annotations

import re
from hmac import compare_digest

from ptasync.observe.server.messages import Refusal, Request

# With any port, since a tunnel may change it. Another name is a site that has rebound its DNS.
_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]{1,5})?")


def admit(request: Request, token: str) -> None:
    host = request.headers.get("host", "").lower()
    if not _HOST.fullmatch(host):
        raise Refusal(403, "the Host must be 127.0.0.1 or localhost.")
    if request.headers.get("origin", f"http://{host}").lower() != f"http://{host}":
        raise Refusal(403, "requests from another Origin are refused.")
    scheme, _, bearer = request.headers.get("authorization", "").partition(" ")
    offers = (request.query.get("token", ""), bearer.strip() if scheme.lower() == "bearer" else "")
    if not any(compare_digest(offer.encode(), token.encode()) for offer in offers):
        raise Refusal(
            401,
            "the token is missing or wrong. Use the whole URL that this run printed.",
            ("WWW-Authenticate", "Bearer"),
        )
