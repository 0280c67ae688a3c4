"""The process around the control loop: its signals, its site file, its supervisor, its health."""

import queue
import signal
import threading
import time
from collections.abc import Callable
from dataclasses import replace

import structlog

from pb_controller.daemon.systemd import Supervisor
from pb_controller.ledger.keyring import load_keyring
from pb_controller.model.site import Site
from pb_controller.process.mailbox import Mailbox
from pb_proto.errors import InputError
from pb_proto.mqtt.messages import Summary

# Connections, files and ports are bound to these when the process starts.
RESTART_KEYS = ("name", "state_dir", "mqtt", "metrics")
_UNHEALTHY_SLOTS, _LEAST_UNHEALTHY_S = 3.0, 2.0
_NOT_LOGGED = {"devices", "beacons", "slot_real_s", "term"}

log = structlog.get_logger()


class Host:
    def __init__(self, load: Callable[[], Site]) -> None:
        self.supervisor, self._load = Supervisor(), load
        self._hangups: queue.SimpleQueue[bool] = queue.SimpleQueue()
        signal.signal(signal.SIGHUP, lambda *_: self._hangups.put(True))
        self.site = _prepared(load())
        self.mailbox = Mailbox()  # only now, since it defers SIGTERM until the next wait
        self.status = "starting"
        self._reloaded: list[Site] = []
        self._reload_errors: list[str] = []
        self._refusal = ""  # stays in the status line until a reload succeeds
        self._slot_done_at = -float("inf")
        threading.Thread(target=self._reload_for_ever, daemon=True).start()

    @property
    def healthy(self) -> bool:
        """Slots are completing. Whether the site is sustainable is another question."""
        patience_s = max(_UNHEALTHY_SLOTS * self.site.settings.real_slot_s, _LEAST_UNHEALTHY_S)
        return time.monotonic() - self._slot_done_at < patience_s

    def wait(self, deadline: float, until: Callable[[], bool] = lambda: False) -> None:
        """As `Mailbox.wait`, feeding the watchdog."""
        while True:
            self.supervisor.feed()
            self.mailbox.wait(min(deadline, time.monotonic() + self.supervisor.feed_every_s), until)
            if self.mailbox.quitting or until() or time.monotonic() >= deadline:
                return

    def waiting(self, why: str) -> None:
        self.status = why
        self.supervisor.status(why + self._refusal)

    def slot_done(self, summary: Summary, reaching_beacons: bool) -> None:
        if not reaching_beacons:
            self.waiting("the broker does not pass our setpoints on: check its ACL")
            return
        self._slot_done_at = time.monotonic()
        self.waiting(
            f"slot {summary.slot}: {'STOPPED, ' * summary.stopped}{summary.total_power_w:.1f} W, "
            f"lowest battery {summary.min_energy_j:.3g} J, {summary.devices_short} short"
        )
        # At high speed, a line a slot would drown everything else.
        quiet = summary.slot % max(round(1 / summary.slot_real_s), 1)
        figures = summary.model_dump(exclude_defaults=True, exclude=_NOT_LOGGED)
        (log.debug if quiet else log.info)("slot", **figures)

    def take_reload(self) -> Site | None:
        """The site as it was read after SIGHUP, once."""
        return self._reloaded.pop() if self._reloaded else None

    def take_reload_error(self) -> str | None:
        return self._reload_errors.pop() if self._reload_errors else None

    def _reload_for_ever(self) -> None:
        """On a thread of its own, since reading a large site takes longer than a slot can wait."""
        while self._hangups.get():
            if not self._hangups.empty():
                continue  # one reading serves them all
            try:
                site = self._load()
                running = {key: getattr(self.site.settings, key) for key in RESTART_KEYS}
                if changed := [k for k in RESTART_KEYS if getattr(site.settings, k) != running[k]]:
                    log.warning(
                        "these settings take a restart, and stay as they were", keys=changed
                    )
                self.site = _prepared(
                    replace(site, settings=site.settings.model_copy(update=running))
                )
                self._reloaded[:] = [self.site]
                self._refusal = ""
                log.info("the site was read again; it applies from the next slot")
            except Exception as error:
                cause = str(error) if isinstance(error, InputError) else repr(error)
                log.error("reload refused; the old configuration goes on", cause=cause)
                self._reload_errors[:] = [f"{cause}; the old configuration goes on"]
                self._refusal = f"; reload refused: {cause}"
            self.mailbox.post(lambda: self.waiting(self.status))


def _prepared(site: Site) -> Site:
    """With its keys checked and its gains worked out, so that no slot has to wait for them."""
    load_keyring(site.settings)
    _ = site.links, site.neighbour_links, site.exposure, site.harvesters
    return site
