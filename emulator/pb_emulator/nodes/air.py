"""The air: what emulated beacons really radiate, under `pbemu/<site>/`. No controller reads it."""

import math
import threading
import time
from contextlib import suppress

import numpy as np

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.site import Site
from pb_controller.model.waveform import Waveform
from pb_proto.mqtt.link import MAX_PACKET_BYTES, Link
from pb_proto.mqtt.messages import BadMessage, HeardReport, Message, Metres, Share, Watts

_NEGLIGIBLE_SHARE = 0.002


def air_topic(site_name: str, sender: str) -> str:
    return f"pbemu/{site_name}/air/{sender}"


def uplink_topic(site_name: str, sender: str) -> str:
    return f"pbemu/{site_name}/uplink/{sender}"


def truth_topic(site_name: str, sender: str) -> str:
    return f"pbemu/{site_name}/truth/{sender}"


class Radiation(Message):
    """All the beacons of one process. It is repeated, so a killed process falls silent."""

    ids: list[str]
    level_w: list[Watts]
    duty: list[Share]
    position_m: list[tuple[Metres, Metres, Metres]] | None = None
    valid_s: float


class Uplink(Message):
    """What some devices sent by radio. The beacons' processes work out who hears it."""

    slot: int
    reports: list[HeardReport]


class Lived(Message):
    """What one slot really did to the devices of one process."""

    slot: int
    radiated_w: float
    devices: int
    outages: int
    min_energy_j: float


class Air:
    """Listens, and keeps what was radiated when."""

    def __init__(self, site: Site, link: Link) -> None:
        self._row_of = site.beacons.row_of
        self.position_m = site.beacons.position_m
        self._lock = threading.Lock()
        self._since = time.monotonic()
        self._now = Waveform.steady(np.zeros(len(site.beacons)))
        self._past: list[tuple[float, Waveform]] = []  # how long, and what
        self._senders: dict[str, tuple[Ints, float]] = {}  # their beacons, and until when
        for name in set(site.zones.zone.tolist()) if site.zones else [site.settings.name]:
            link.on(air_topic(name, "+"), self._received)

    def take(self) -> list[tuple[float, Floats]]:
        """The phases since the last call: each one's share of that time, and every power."""
        with self._lock:
            self._advance(time.monotonic())
            past = self._past
            self._past = []
        total_s = sum(seconds for seconds, _ in past)
        # Setpoints arrive one by one, which leaves many slivers that cost time and change nothing.
        past = [part for part in past if part[0] > _NEGLIGIBLE_SHARE * total_s] or past[-1:]
        total_s = sum(seconds for seconds, _ in past) or math.inf
        return [
            (seconds / total_s * share, power_w)
            for seconds, waveform in past
            for share, power_w in waveform.phases()
        ]

    def _advance(self, now: float) -> None:
        for sender, (rows, until) in sorted(self._senders.items(), key=lambda item: item[1][1]):
            if until < now:
                self._change(until, rows, 0.0, 1.0)
                del self._senders[sender]
        self._past.append((now - self._since, self._now))
        self._since = now

    def _change(self, at: float, rows: Ints, level_w: Floats | float, duty: Floats | float) -> None:
        if at > self._since:
            self._past.append((at - self._since, self._now))
            self._since = at
        self._now = Waveform(self._now.level_w.copy(), self._now.duty.copy())
        self._now.level_w[rows] = level_w
        self._now.duty[rows] = duty

    def _received(self, topic: str, payload: bytes, _retained: bool) -> None:
        with suppress(BadMessage), self._lock:
            heard = Radiation.decode(payload, MAX_PACKET_BYTES)
            now = time.monotonic()
            rows = np.array([self._row_of.get(name, -1) for name in heard.ids], dtype=np.int64)
            known = rows >= 0
            self._advance(now)
            self._change(
                now, rows[known], np.array(heard.level_w)[known], np.array(heard.duty)[known]
            )
            self._senders[topic] = rows[known], now + heard.valid_s
            if heard.position_m is not None:
                self.position_m = self.position_m.copy()
                self.position_m[rows[known]] = np.array(heard.position_m)[known]
