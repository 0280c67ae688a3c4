"""The dashboard's pages. Browsers poll them; nothing here ever publishes."""

import ipaddress
import json
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict
from http import HTTPStatus
from importlib.resources import files
from typing import Any
from urllib.parse import urlsplit

from pb_controller.model.settings.site import Settings
from pb_controller.model.site import Site
from pb_controller.monitor.console.story import node_story
from pb_controller.monitor.console.view import COLUMNS, SiteView
from pb_controller.monitor.dashboard.floor import FloorReader
from pb_controller.monitor.listening import listen_whole_or_in_parts
from pb_controller.monitor.web import Page, Response
from pb_proto.errors import InputError, RunError
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import Summary
from pb_proto.mqtt.telemetry import KINDS, Layout, Snapshot
from pb_proto.mqtt.topics import check_level

_HISTORY_SLOTS = 720  # a day of default slots
_PERIODS_S = {"day": 86400, "week": 7 * 86400}
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_NOT_FOUND = Response(b"not found\n", status=HTTPStatus.NOT_FOUND)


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
    def __init__(self, settings: Settings, link: Link, load_site: Callable[[], Site]) -> None:
        """`load_site` is called on another thread, and may raise InputError."""
        self._view = SiteView(settings, link)
        self._view.on_slot = self._on_slot
        self._view.on_snapshot = self._on_snapshot
        self._floors = FloorReader(load_site)
        self._layout: Layout | None = None
        # Unix time, power and least energy; Unix time, and the lowest known battery in percent.
        self._history: deque[tuple[float, float, float]] = deque(maxlen=_HISTORY_SLOTS)
        self._lowest_history: deque[tuple[float, float]] = deque(maxlen=_HISTORY_SLOTS)
        self._stamp = time.time_ns()  # changes with each message, and differs after a restart
        self._querying = threading.Lock()
        listen_whole_or_in_parts(link, self._view.topics.layout, Layout, self._on_layout)

    def pages(self) -> dict[str, Page]:
        pages: dict[str, Page] = {
            "/api/state": self._state,
            "/api/layout": lambda _: _json(self._layout and self._layout.model_dump()),
            "/api/floor": lambda _: _json(self._floors.floor.drawing),
            "/api/floor-image": lambda _: self._floors.floor.image or _NOT_FOUND,
            "/api/coverage": self._coverage,
            "/api/history": self._node_history,
        }
        for file in (files(__package__) / "page").iterdir():
            if kind := _TYPES.get(file.name.rpartition(".")[2]):
                page = _fixed(Response(file.read_bytes(), f"{kind}; charset=utf-8"))
                pages[f"/{file.name}".removesuffix("index.html")] = page
        return pages

    def _state(self, query: Mapping[str, str]) -> Response:
        """`have` is the `stamp` of an earlier answer; what has not changed since is left out."""
        view = self._view
        stamp = str(self._stamp)
        snapshot = view.snapshot
        state = view.report() | {
            "layout_key": self._layout and self._layout.key,
            "snapshot_slot": snapshot and snapshot.slot,
            "floor_number": self._floors.floor.number,
            "stamp": stamp,
            "events": [{"unix_s": at, **event.model_dump()} for at, event in list(view.events)],
        }
        if query.get("have") != stamp:
            state["history"] = list(self._history)
            state["lowest_history"] = list(self._lowest_history)
            state["columns"] = snapshot and snapshot.model_dump(include=COLUMNS)
        for kind in KINDS:
            with suppress(ValueError):  # no id, or none that a topic can hold
                info = view.node(kind, check_level(query.get(kind, "")))
                state["node"] = info and {
                    "kind": kind,
                    "id": query[kind],
                    **info.model_dump(),
                    "story": asdict(node_story(info, view.stopped)),
                }
        return _json(state)

    def _coverage(self, query: Mapping[str, str]) -> Response:
        """`at` is `full`, or `now` for the present powers."""
        floor = self._floors.floor
        snapshot = self._view.snapshot
        at_full_power = query.get("at") != "now"
        if floor.coverage is None or snapshot is None or snapshot.layout != floor.layout_key:
            return _json(None)
        if self._view.stopped and not at_full_power:
            return _json(None)
        return _json(floor.coverage.margins(snapshot, at_full_power))

    def _node_history(self, query: Mapping[str, str]) -> Response:
        """The last `day` and `week` of node `id`, from the controller's state folder."""
        from pb_controller.store.history.chart import node_chart

        state_dir = self._view.settings.state_dir
        now = time.time()
        try:
            with self._querying:  # many open pages must not crowd the controller's machine
                charts = {
                    name: node_chart(state_dir, query.get("id", ""), now - length_s, now)
                    for name, length_s in _PERIODS_S.items()
                }
        except (InputError, RunError) as error:
            return _json({"problem": f"No history: {error}"})
        return _json(charts)

    def _on_slot(self, summary: Summary) -> None:
        power_w = round(summary.total_power_w, 3)
        self._history.append((round(time.time(), 3), power_w, float(f"{summary.min_energy_j:.4g}")))
        self._stamp += 1

    def _on_snapshot(self, snapshot: Snapshot) -> None:
        if (lowest := snapshot.lowest_battery) is not None:
            percent = round(100 * lowest.energy_j / lowest.capacity_j, 1)
            self._lowest_history.append((round(time.time(), 3), percent))
        self._stamp += 1

    def _on_layout(self, layout: Layout, _retained: bool) -> None:
        self._layout = layout
        self._floors.follow(layout)


def _fixed(response: Response) -> Page:
    return lambda _query: response


def _json(value: Any) -> Response:
    return Response(json.dumps(value, separators=(",", ":")).encode(), "application/json")
