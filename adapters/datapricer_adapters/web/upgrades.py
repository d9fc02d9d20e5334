"""For clients that offer to upgrade to HTTP/2, as Java's and `curl --http2` do."""

import logging
import re
from typing import Any

from uvicorn.protocols.http.h11_impl import H11Protocol
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

_OFFER = re.compile(rb"(?i)\nupgrade:")


class Http(HttpToolsProtocol):
    """httptools drops the body of such a request. So that connection goes to h11, which is slower."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self._settings: dict[str, Any] | None = settings

    def data_received(self, data: bytes) -> None:
        settings, self._settings = self._settings, None
        if not (settings and _OFFER.search(data.partition(b"\r\n\r\n")[0])):
            return super().data_received(data)
        self.connections.discard(self)
        self.transport.set_protocol(other := H11Protocol(**settings))
        other.connection_made(self.transport)
        other.data_received(data)


def is_worth_logging(record: logging.LogRecord) -> bool:
    """To decline is no fault, but uvicorn would warn twice for each request."""
    return not str(record.msg).startswith(("Unsupported upgrade", "No supported WebSocket"))
