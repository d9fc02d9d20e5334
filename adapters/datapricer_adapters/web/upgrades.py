"""HTTP/1.1 for clients that offer to upgrade to HTTP/2, as Java's and `curl --http2` do.

httptools stops at the end of such a request's head, and uvicorn would then drop the body. So that head is
withheld from the app, and parsed again without the offer.
"""

from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

_INVALID = "Invalid HTTP request received."


class Http(HttpToolsProtocol):
    """Declines every upgrade. It builds on uvicorn's internals, so pyproject.toml bounds that closely."""

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        try:
            self._parse(data)
        except (HttpParserError, HttpParserUpgrade):  # CONNECT is an upgrade even without the offer
            self.logger.warning(_INVALID)
            self.send_400_response(_INVALID)

    def on_headers_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_headers_complete()

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_message_complete()

    def _parse(self, data: bytes | memoryview) -> None:
        while data:
            try:
                self.parser.feed_data(data)
                return
            except HttpParserUpgrade as stop:
                head_end = stop.args[0]
            self._parse_head_again()
            data = memoryview(data)[head_end:]

    def _parse_head_again(self) -> None:
        version = self.parser.get_http_version().encode()
        lines = [b"%s %s HTTP/%s" % (self.parser.get_method(), self.url, version)]
        for name, value in self.headers:
            if name != b"upgrade":
                lines.append(b"%s: %s" % (name, value))
        # The old parser takes nothing more if the head said `Connection: close`.
        self.parser = HttpRequestParser(self)
        self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # as uvicorn sets its own
        self.parser.feed_data(b"\r\n".join(lines) + b"\r\n\r\n")
