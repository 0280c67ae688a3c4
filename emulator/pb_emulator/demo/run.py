"""Start everything, watch it, and stop it again."""

import shlex
import signal
import tempfile
import time
from collections.abc import Callable
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

from rich.console import Console
from rich.live import Live

from pb_controller.agent.drivers import find_driver
from pb_controller.agent.equipment import refusals
from pb_controller.files.write import write_site
from pb_controller.model.settings.monitoring import MetricsSettings
from pb_controller.model.site import Site
from pb_controller.process.mailbox import Mailbox
from pb_emulator.demo.broker import LOOPBACK, free_port, start_broker
from pb_emulator.demo.processes import Children
from pb_emulator.demo.scoreboard import Scoreboard
from pb_emulator.simulation import WARM_UP_SLOTS
from pb_proto.errors import InputError, RunError
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import ONLINE
from pb_proto.mqtt.settings import MqttSettings
from pb_proto.mqtt.topics import Topics

_PATIENCE_S = 120.0
_PLAIN_LINE_S = 2.0


def run_demo(
    site: Site, slots: int, broker: str, http_port: int, node_arguments: list[object]
) -> None:
    """`site` must have been `readdressed`, or the agent would drive its real equipment."""
    driven = [row for row, driver in enumerate(site.beacons.driver) if driver]
    if causes := list(refusals(site, driven)):
        raise InputError("\n".join(causes))
    for name in set(site.beacons.driver[driven]):
        find_driver(str(name))  # a missing extra is named here, and not in a child's log
    mailbox = Mailbox()
    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    signal.signal(signal.SIGHUP, signal.getsignal(signal.SIGTERM))
    with tempfile.TemporaryDirectory(prefix="pb-demo-") as name, Children(Path(name)) as children:
        folder = Path(name)
        port = free_port()
        site = _made_private(site, folder, port)
        topics = Topics(site.settings.name)
        console.print(
            f"Broker:    {start_broker(children, folder, port, broker)} on {LOOPBACK}:{port}"
        )
        pattern = shlex.quote(f"{topics.root}/#")
        console.print(f"Watch:     mosquitto_sub -h {LOOPBACK} -p {port} -v -t {pattern}")
        console.print(f"Status:    pbctl status {folder}")

        def dashboard_url() -> str:
            said = children.log_file("dashboard").read_text(errors="replace").splitlines()
            return next((line for line in said if line.startswith("http://")), "")

        def wait_for(what: str, done: Callable[[], bool]) -> None:
            give_up_at = time.monotonic() + _PATIENCE_S + 3 * site.settings.real_slot_s
            while not (done() or mailbox.quitting):
                mailbox.wait(time.monotonic() + 0.05)
                children.check()
                if time.monotonic() > give_up_at:
                    raise RunError(f"gave up waiting for {what}")

        with closing(Link(site.settings.mqtt, "demo")) as link:
            warm_up_slots = min(WARM_UP_SLOTS, slots // 3) if slots else WARM_UP_SLOTS
            board = Scoreboard(site, link, slots, warm_up_slots)
            statuses: dict[str, bytes] = {}
            link.on(topics.beacon_status("+"), lambda at, said, _: statuses.update({at: said}))
            link.start()
            _start_beacons(children, site, folder, node_arguments)
            children.start_module("devices", "pb_emulator", "device", folder, *node_arguments)
            children.start_module(
                "dashboard", "pb_controller", "dashboard", folder, "--http-port", http_port
            )
            wait_for("the dashboard", lambda: bool(dashboard_url()))
            if not mailbox.quitting:
                console.print(f"Dashboard: {dashboard_url()}")
            wait_for("the beacons", lambda: [*statuses.values()] == [ONLINE] * len(site.beacons))
            # It comes last: once devices hear a slot they consume, powered or not.
            children.start_module("controller", "pb_controller", "run", folder)

            live = Live(board, console=console, refresh_per_second=6)
            with live if console.is_terminal else nullcontext():
                print_at = time.monotonic() + _PLAIN_LINE_S
                while not (board.finished or mailbox.quitting):
                    wait_for("a slot", partial(board.is_past, board.lived_slots))
                    if not console.is_terminal and time.monotonic() > print_at:
                        print_at = time.monotonic() + _PLAIN_LINE_S
                        console.print(board.line())
        children.stop("controller")  # while the beacons still listen
    print(_closing_line(site, board))


def _start_beacons(children: Children, site: Site, folder: Path, arguments: list[object]) -> None:
    """Those with a driver run through the agent; the others speak the protocol themselves."""
    beacons = site.beacons
    plain = [name for name, driver in zip(beacons.ids, beacons.driver, strict=True) if not driver]
    if len(plain) < len(beacons):
        children.start_module("equipment", "pb_emulator", "equipment", folder, *arguments)
        children.start_module("agent", "pb_controller", "agent", folder)
        arguments = [*arguments, *(f"--id={name}" for name in plain)]
    if plain:
        children.start_module("beacons", "pb_emulator", "beacon", folder, *arguments)


def _made_private(site: Site, folder: Path, port: int) -> Site:
    """A copy that touches neither the site's real broker nor its state."""
    private = {
        "mqtt": MqttSettings(host=LOOPBACK, port=port),
        "state_dir": folder / "state",
        "metrics": MetricsSettings(),
    }
    site = replace(site, settings=site.settings.model_copy(update=private))
    write_site(site, folder)
    return site


def _closing_line(site: Site, board: Scoreboard) -> str:
    result = board.result
    if not result.device_slots:
        return "Stopped before the first slot."
    installed_w = site.beacons.max_power_w.sum()
    decimals = 1 if result.mean_power_w >= 1 else 3
    return (
        f"Mean power {result.mean_power_w:.{decimals}f} W of {installed_w:.4g} W; "
        f"outage {result.outage:.2%}, over the last {result.device_slots // len(site.devices)} "
        f"of {board.lived_slots} slots."
    )
