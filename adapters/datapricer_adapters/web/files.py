"""The console's page, styles and scripts. They hold no data, so they need no token."""

import asyncio
import gzip
import importlib.util
import zlib
from functools import cache
from pathlib import Path

from starlette.requests import Request
from starlette.responses import Response

from .replies import Reply, no_route

_TYPES = {".html": b"text/html", ".css": b"text/css", ".js": b"text/javascript", ".svg": b"image/svg+xml"}
# Plotly adds style elements, whose content changes with its version, and before 7 it tries a `data:` image.
# Neither can run a script, or fetch anything from elsewhere.
_POLICY = (
    b"default-src 'none'; script-src 'self'; connect-src 'self'; img-src 'self' data:; "
    b"style-src 'self' 'unsafe-inline'; style-src-attr 'none'; "
    b"base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_HEADERS = (
    (b"content-security-policy", _POLICY),
    (b"cross-origin-opener-policy", b"same-origin"),
    (b"referrer-policy", b"no-referrer"),
    (b"cache-control", b"no-cache"),
    (b"vary", b"accept-encoding"),
)


@cache
def _paths() -> dict[str, Path]:
    plotly = importlib.util.find_spec("plotly")  # to import it would take longer than all the rest
    assert plotly
    assert plotly.origin
    library = Path(plotly.origin).parent / "package_data" / "plotly.min.js"
    return {path.name: path for path in (*Path(__file__).with_name("static").iterdir(), library)}


@cache
def _content(name: str) -> tuple[bytes, bytes, bytes]:
    """Plain, gzipped, and its tag."""
    data = _paths()[name].read_bytes()
    return data, gzip.compress(data, 4), b'W/"%x-%x"' % (len(data), zlib.crc32(data))


async def serve(request: Request) -> Response:
    if (name := request.path_params.get("name", "index.html")) not in _paths():
        return no_route(404, {})
    plain, gzipped, tag = await asyncio.to_thread(_content, name)
    headers = [*_HEADERS, (b"etag", tag), (b"content-type", _TYPES[Path(name).suffix] + b"; charset=utf-8")]
    if request.headers.get("if-none-match") == tag.decode():
        return Reply(b"", 304, headers)
    if "gzip" in request.headers.get("accept-encoding", ""):
        return Reply(gzipped, 200, [*headers, (b"content-encoding", b"gzip")])
    return Reply(plain, 200, headers)
