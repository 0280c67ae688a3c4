"""The dashboard's pages. Browsers poll them; nothing here ever publishes."""

import ipaddress
import json
import socket
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from importlib.resources import files
from typing import Any
from urllib.parse import urlsplit

from pb_controller.model.settings.site import Settings
from pb_controller.monitor.console.view import COLUMNS, SiteView, listen
from pb_controller.monitor.web import Page, Response
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import Summary
from pb_proto.mqtt.telemetry import KINDS, Layout
from pb_proto.mqtt.topics import check_level

_HISTORY_SLOTS = 720  # a day of default slots
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


def host_check(names: Iterable[str]) -> Callable[[str], bool]:
    """Any web page could read ours, by pointing its own name at this machine, if all names did."""
    allowed = {name.lower() for name in (*names, "localhost", socket.gethostname())}

    def answers_to(header: str) -> bool:
        try:
            name = urlsplit(f"//{header}").hostname or ""
            return name in allowed or bool(ipaddress.ip_address(name))
        except ValueError:
            return False

    return answers_to


class Dashboard:
    def __init__(self, settings: Settings, link: Link) -> None:
        self._view = SiteView(settings, link)
        self._view.on_slot = self._remember
        self._history: deque[tuple[float, float, float]] = deque(maxlen=_HISTORY_SLOTS)
        self._layout: Layout | None = None
        listen(link, self._view.topics.layout, Layout, self._on_layout)

    def pages(self) -> dict[str, Page]:
        pages: dict[str, Page] = {"/api/state": self._state, "/api/layout": self._layout_page}
        for file in (files(__package__) / "page").iterdir():
            if kind := _TYPES.get(file.name.rpartition(".")[2]):
                page = _fixed(Response(file.read_bytes(), f"{kind}; charset=utf-8"))
                pages[f"/{file.name}".removesuffix("index.html")] = page
        return pages

    def _state(self, query: Mapping[str, str]) -> Response:
        """`have` is the `stamp` of an earlier answer; what has not changed since is left out."""
        view, snapshot, history = self._view, self._view.snapshot, list(self._history)
        state = view.report() | {
            "layout_key": self._layout and self._layout.key,
            "stamp": f"{snapshot and snapshot.unix_s}-{history and history[-1][0]}",
            "events": [{"unix_s": at, **event.model_dump()} for at, event in list(view.events)],
        }
        if query.get("have") != state["stamp"]:
            state["history"] = history
            state["columns"] = snapshot and snapshot.model_dump(include=COLUMNS)
        for kind in KINDS:
            with suppress(ValueError):  # no id, or none that a topic can hold
                info = view.node(kind, check_level(query.get(kind, "")))
                state["node"] = info and {"kind": kind, "id": query[kind], **info.model_dump()}
        return _json(state)

    def _layout_page(self, _query: Mapping[str, str]) -> Response:
        return _json(self._layout and self._layout.model_dump())

    def _remember(self, summary: Summary) -> None:
        figures = round(summary.total_power_w, 3), float(f"{summary.min_energy_j:.4g}")
        self._history.append((round(time.time(), 3), *figures))

    def _on_layout(self, layout: Layout, _retained: bool) -> None:
        self._layout = layout


def _fixed(response: Response) -> Page:
    return lambda _query: response


def _json(value: Any) -> Response:
    return Response(json.dumps(value, separators=(",", ":")).encode(), "application/json")
