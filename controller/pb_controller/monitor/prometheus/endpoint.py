"""Serves the metrics and the health check for as long as the daemon runs."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from http import HTTPStatus

import structlog
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from pb_controller.monitor.health import Health
from pb_controller.monitor.prometheus.metrics import SiteCollector
from pb_controller.monitor.prometheus.tally import TALLY
from pb_controller.monitor.web import Page, Response, WebServer

_TEXT_FORMAT = "text/plain; version=0.0.4; charset=utf-8"
_RETRY_S = 1.0

log = structlog.get_logger()


@contextmanager
def serve_metrics(host: Health, address: str, port: int) -> Iterator[None]:
    registry = CollectorRegistry()
    registry.register(SiteCollector(host, TALLY))
    ProcessCollector(registry=registry)

    def health(_query: Mapping[str, str]) -> Response:
        if host.healthy:
            return Response(f"ok: {host.status}\n".encode())
        body = f"slots are not completing: {host.status}\n".encode()
        return Response(body, status=HTTPStatus.SERVICE_UNAVAILABLE)

    pages: dict[str, Page] = {
        "/metrics": lambda _: Response(generate_latest(registry), _TEXT_FORMAT),
        "/healthz": health,
    }
    ended = threading.Event()
    threading.Thread(target=_listen, args=(address, port, pages, ended), daemon=True).start()
    try:
        yield
    finally:
        ended.set()


def _listen(address: str, port: int, pages: dict[str, Page], ended: threading.Event) -> None:
    """A taken port must not stop control: it may be held by the controller we stand by for."""
    told = False
    while not ended.is_set():
        try:
            with closing(WebServer(address, port, pages)) as server:
                log.info("serving metrics", url=f"{server.url}metrics")
                ended.wait()
        except OSError as error:
            if not told:
                told = True
                log.error(
                    "metrics are not served; trying on, or change metrics.host or metrics.port",
                    address=f"{address}:{port}",
                    cause=error.strerror,
                )
            ended.wait(_RETRY_S)
