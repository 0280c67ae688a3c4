"""`pbctl status`: look once, or keep looking."""

import json
import time
from contextlib import nullcontext, suppress
from typing import Any

from rich.console import Console, Group, RenderableType
from rich.live import Live

from pb_controller.model.settings.site import Settings
from pb_controller.monitor.console.screen import node_screen, site_screen
from pb_controller.monitor.console.session import Session, make_request, wait_until
from pb_controller.monitor.console.view import SiteView
from pb_proto.errors import InputError, RunError
from pb_proto.mqtt.telemetry import KINDS, BeaconInfo, DeviceInfo, NodeKind
from pb_proto.mqtt.topics import check_level

_REDRAW_S = 0.25
_SETTLE_S = 1.0  # for an answer that may never come


class StatusCheck:
    def __init__(self, settings: Settings, node_id: str | None, timeout_s: float) -> None:
        self._session = Session(settings, timeout_s)
        self._node_id = node_id
        self._view = SiteView(settings, self._session.link)
        if node_id is not None:
            try:
                check_level(node_id)
            except ValueError as error:
                raise InputError(f"the id {node_id!r} {error}") from None
        self._nodes()

    def run(self, watch: bool, as_json: bool) -> dict[str, Any]:
        """Print the status, and return its JSON form."""
        with self._session:
            self._settle()
            if watch:
                with suppress(KeyboardInterrupt):
                    self._watch(as_json)
                return self._report()
            report = self._report()
            if as_json:
                print(json.dumps(report))
            else:
                _print(self._screen())
            return report

    def _settle(self) -> None:
        view = self._view
        session = self._session
        # A live slot settles what retained messages leave in doubt.
        wait_until(lambda: view.report()["state"] not in ("starting", "stale"), session.timeout_s)
        wait_until(lambda: view.snapshot or not view.report()["healthy"], _SETTLE_S)
        if self._node_id is None or not view.report()["healthy"]:
            return
        slot = view.report()["slot"]
        self._refresh_node()
        # A viewer's login may not ask, and makes do with what is retained.
        wait_until(lambda: session.reply, _SETTLE_S if self._nodes() else session.timeout_s)
        if session.reply is not None and not session.reply.ok:
            raise InputError(f"{view.settings.name} has no device or beacon {self._node_id!r}")
        if session.reply is not None:  # the fresh `info` comes over another connection
            wait_until(lambda: any(i.slot >= slot for i in self._nodes().values()), _SETTLE_S)
        if not self._nodes():
            raise RunError(
                f"nothing is published on {self._node_id!r}, and the controller did not answer; "
                "only an operator's login may ask it"
            )

    def _refresh_node(self) -> None:
        """A large site refreshes its nodes' topics in turn, so ask for this one now."""
        if self._node_id is not None:
            self._session.send(make_request(action="describe", id=self._node_id))

    def _watch(self, as_json: bool) -> None:
        console = Console()
        shown = None
        redraws = console.is_terminal and not as_json
        with Live(console=console, auto_refresh=False) if redraws else nullcontext() as live:
            while True:
                report = self._report()
                if live is not None:
                    live.update(self._screen(), refresh=True)
                if (now := (report["state"], report.get("slot"))) != shown:
                    shown = now
                    if as_json:
                        print(json.dumps(report), flush=True)
                    elif live is None:
                        _print(Group(self._screen(), ""))
                    self._refresh_node()
                time.sleep(_REDRAW_S)

    def _nodes(self) -> dict[NodeKind, DeviceInfo | BeaconInfo]:
        """A device and a beacon may share an id."""
        if self._node_id is None:
            return {}
        return {kind: info for kind in KINDS if (info := self._view.node(kind, self._node_id))}

    def _report(self) -> dict[str, Any]:
        return self._view.report() | {
            kind: {"id": self._node_id, **info.model_dump(exclude={"v"})}
            for kind, info in self._nodes().items()
        }

    def _screen(self) -> RenderableType:
        nodes = [node_screen(self._view, str(self._node_id), i) for i in self._nodes().values()]
        return Group(*nodes) if nodes else site_screen(self._view)


def _print(screen: RenderableType) -> None:
    """Without the spaces that pad a table's lines."""
    console = Console()
    with console.capture() as captured:
        console.print(screen)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()), flush=True)
