"""An HTTP server on loopback, as a provider of feeds or a receiver of alerts."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, NamedTuple


class Asked(NamedTuple):
    path: str
    headers: Any
    body: bytes

    def json(self):
        return json.loads(self.body)


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        sent, replies = (
            self.rfile.read(int(self.headers.get("Content-Length", 0))),
            self.server.replies,
        )
        status, body, *headers = replies.pop(0) if len(replies) > 1 else replies[0]
        self.server.asked.append(Asked(self.path, self.headers, sent))
        self.send_response(status)
        for name, value in (("Content-Length", len(body)), *headers):
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_GET

    def log_message(self, *_):
        pass


@contextmanager
def web_server():
    """It gives its `replies` in turn, and the last for ever: status, body and pairs of headers."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.replies, server.asked = [(200, b"")], []
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
