"""Reads the site, at the start and on SIGHUP, with all that a slot would otherwise wait for."""

import queue
import signal
import threading
from collections.abc import Callable
from dataclasses import replace

import structlog

from pb_controller.core.policies.user import UserPolicy
from pb_controller.daemon.interface import Input, SiteRead, SiteUnreadable
from pb_controller.ledger.keyring import load_keyring
from pb_controller.model.site import Site
from pb_controller.plugins.loading import open_policy
from pb_controller.process.memory import release_freed_memory
from pb_controller.safety.limits import Limits
from pb_proto.errors import InputError

# Connections, files and ports are bound to these when the process starts.
RESTART_KEYS = ("name", "state_dir", "mqtt", "metrics")
# One controller must take in and answer this many nodes within a slot, on one core.
MAX_CONTROLLED_DEVICES = 250_000
MAX_CONTROLLED_BEACONS = 100_000

log = structlog.get_logger()


class SiteReader:
    def __init__(self, load: Callable[[], Site]) -> None:
        self._load = load
        self._hangups: queue.SimpleQueue[bool] = queue.SimpleQueue()
        signal.signal(signal.SIGHUP, lambda *_: self._hangups.put(True))
        self.first = _prepared(load())
        self._policies = [(self.first.site.settings, open_policy(self.first.site.settings))]

    def start(self, feed: Callable[[Input], None]) -> None:
        """On a thread of its own, since reading a large site takes longer than a slot can wait."""
        threading.Thread(target=self._reload_for_ever, args=(feed,), daemon=True).start()

    def policy_of(self, site: Site) -> UserPolicy | None:
        """The user's policy that was loaded with this site. Those loaded before it are closed."""
        while len(self._policies) > 1 and self._policies[0][0] is not site.settings:
            self._close_oldest()
        return self._policies[0][1]

    def close(self) -> None:
        while self._policies:
            self._close_oldest()

    def _close_oldest(self) -> None:
        if (policy := self._policies.pop(0)[1]) is not None:
            policy.close()

    def _reload_for_ever(self, feed: Callable[[Input], None]) -> None:
        while self._hangups.get():
            if not self._hangups.empty():
                continue  # one reading serves them all
            try:
                read = _prepared(self._with_running_keys(self._load()))
                self._policies.append((read.site.settings, open_policy(read.site.settings)))
            except Exception as error:
                feed(SiteUnreadable(str(error) if isinstance(error, InputError) else repr(error)))
            else:
                feed(read)

    def _with_running_keys(self, site: Site) -> Site:
        running = {key: getattr(self.first.site.settings, key) for key in RESTART_KEYS}
        if changed := [key for key in RESTART_KEYS if getattr(site.settings, key) != running[key]]:
            log.warning("these settings take a restart, and stay as they were", keys=changed)
        return replace(site, settings=site.settings.model_copy(update=running))


def _prepared(site: Site) -> SiteRead:
    """With its keys checked and its gains worked out."""
    if len(site.devices) > MAX_CONTROLLED_DEVICES or len(site.beacons) > MAX_CONTROLLED_BEACONS:
        raise InputError(
            f"one controller runs at most {MAX_CONTROLLED_DEVICES:,} devices and "
            f"{MAX_CONTROLLED_BEACONS:,} beacons, and this site has {len(site.devices):,} and "
            f"{len(site.beacons):,}; cut it into zones with `pbctl split`"
        )
    keyring = load_keyring(site.settings)
    _ = site.links, site.neighbour_links, site.harvesters, Limits.of(site)
    release_freed_memory()
    return SiteRead(site, keyring)
