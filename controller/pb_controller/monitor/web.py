"""A small read-only HTTP server, bounded in connections and in patience."""

import socket
import socketserver
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import parse_qsl

import structlog

_MAX_CONNECTIONS = 64  # each has a thread
_IDLE_S = 10.0
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}

log = structlog.get_logger()


@dataclass(frozen=True)
class Response:
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK


Page = Callable[[Mapping[str, str]], Response]  # called with the query


class WebServer(socketserver.ThreadingTCPServer):
    """Serves from the moment it is made until `close`. Raises OSError if it cannot listen."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = _MAX_CONNECTIONS

    def __init__(
        self,
        address: str,
        port: int,
        pages: Mapping[str, Page],
        answers_to: Callable[[str], bool] = lambda host_header: True,
    ) -> None:
        self.pages = pages
        self.answers_to = answers_to
        self._vacancies = threading.Semaphore(_MAX_CONNECTIONS)
        self.address_family = socket.AF_INET6 if ":" in address else socket.AF_INET
        super().__init__((address, port), _Handler)
        shown = f"[{address}]" if ":" in address else address
        self.url = f"http://{shown}:{self.server_address[1]}/"
        threading.Thread(target=self.serve_forever, args=(0.2,), daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._vacancies.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            with suppress(OSError):  # the client went away
                super().finish_request(request, client_address)
        finally:
            self._vacancies.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.exception("a web request failed")


class _Handler(BaseHTTPRequestHandler):
    server: WebServer
    server_version = "pb-controller"
    sys_version = ""
    timeout = _IDLE_S

    def do_GET(self) -> None:
        self.wfile.write(self._send_head().body)

    def do_HEAD(self) -> None:
        self._send_head()

    def log_message(self, format: str, *args: Any) -> None:
        """Polls and scrapes would drown the log."""

    def _send_head(self) -> Response:
        path, _, query = self.path.partition("?")
        if not self.server.answers_to(self.headers.get("Host", "")):
            refusal = b"this host name is not served; add it with --allow-host\n"
            response = Response(refusal, status=HTTPStatus.FORBIDDEN)
        elif path in self.server.pages:
            response = self.server.pages[path](dict(parse_qsl(query)))
        else:
            response = Response(b"not found\n", status=HTTPStatus.NOT_FOUND)
        self.send_response(response.status)
        content = {"Content-Type": response.content_type, "Content-Length": str(len(response.body))}
        for name, value in (_HEADERS | content).items():
            self.send_header(name, value)
        self.end_headers()
        return response
