"""A zone tells its neighbours what it radiates near them, and hears the same from them.

What is heard only saves power. No limit depends on it, and a silent neighbour counts as zero.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pb_controller.daemon.outbox import Outbox
from pb_controller.model.arrays import Floats
from pb_controller.model.site import Site
from pb_proto.mqtt.border import MAX_BORDER_BEACONS, MAX_BORDER_BYTES, Border, border_topic
from pb_proto.mqtt.messages import BadMessage, Event


class _Heard(NamedTuple):
    """One entry for each beacon of another zone that is near this one."""

    row_of: dict[tuple[str, str], int]  # by topic and beacon id
    zone: NDArray[np.str_]
    power_w: Floats
    until: Floats  # monotonic


class Neighbours:
    """On a site that is no zone, it does nothing."""

    def __init__(self, site: Site, out: Outbox, tell: Callable[[Event], None]) -> None:
        self._out = out
        self._tell = tell
        self._zones = site.zones
        self._silent_slots: dict[str, int] = {}
        self._heard: _Heard
        self._follow(site)
        out.on(border_topic("+"), self._on_border, subscribe=False)

    def power_w(self, site: Site) -> Floats:
        """What each of `site.neighbour_rows` is radiating."""
        if site.zones is not self._zones:
            self._follow(site)
        _, zone, power_w, until = self._heard
        live = until > self._out.now
        heard = set(np.unique(zone[live]).tolist())
        for name, slots in self._silent_slots.items():
            self._silent_slots[name] = 0 if name in heard else slots + 1
            if name in heard and slots > 1:
                self._tell(Event(kind="zone_heard", id=name, reason="its powers count again"))
            elif name not in heard and slots == 1:
                reason = f"nothing comes on {border_topic(name)}; its beacons count as silent"
                self._tell(Event(kind="zone_silent", id=name, reason=reason))
        live_w: Floats = power_w * live
        return live_w

    def publish(self, site: Site, power_w: Floats) -> None:
        """`power_w` is the mean power of each of the site's beacons."""
        settings = site.settings
        row_of = site.beacons.row_of
        valid_s = settings.control.lease_slots * settings.real_slot_s
        for start in range(0, len(self._told), MAX_BORDER_BEACONS):
            names = self._told[start : start + MAX_BORDER_BEACONS]
            powers = {name: round(float(power_w[row_of[name]]), 6) for name in names}
            message = Border(power_w=powers, valid_s=valid_s)
            self._out.publish(border_topic(settings.name), message.encode(), monitoring=True)

    def _follow(self, site: Site) -> None:
        zones = site.zones
        rows = site.neighbour_rows
        ids = []
        zone = np.zeros(0, dtype=str)
        near = []
        if zones is not None:
            ids = zones.ids[rows].tolist()
            zone = zones.zone[rows]
            near = zones.ids[zones.border(site.settings.name)[0]].tolist()
        self._zones = zones
        self._told = [name for name in near if name in site.beacons.row_of]
        keys = zip(map(border_topic, zone.tolist()), ids, strict=True)
        row_of = {key: row for row, key in enumerate(keys)}
        self._heard = _Heard(row_of, zone, np.zeros(len(ids)), np.zeros(len(ids)))
        before = self._silent_slots
        self._silent_slots = dict.fromkeys(zone.tolist(), 0)
        self._out.resubscribe(map(border_topic, self._silent_slots), map(border_topic, before))

    def _on_border(self, topic: str, payload: bytes, retained: bool) -> None:
        if retained:
            return
        with suppress(BadMessage):
            border = Border.decode(payload, MAX_BORDER_BYTES)
            row_of, _, power_w, until = self._heard
            ends_at = self._out.now + border.valid_s
            for name, watts in border.power_w.items():
                if (row := row_of.get((topic, name))) is not None:
                    power_w[row] = watts
                    until[row] = ends_at
