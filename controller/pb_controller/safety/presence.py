"""Which occupied areas are empty, by their occupancy sensors.

An area counts as empty only while its sensor's newest message says so, and is recent. A sensor that
is silent or unreadable, a retained message and a lost connection all count as occupied.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from pydantic_core import from_json

from pb_controller.model.arrays import Flags
from pb_controller.model.settings.site import Settings

MAX_SENSOR_BYTES = 32 * 1024
# Where JSON objects usually have the reading: Zigbee2MQTT uses the first two.
_USUAL_KEYS = ("occupancy", "presence", "occupied", "motion")
_EMPTY_WORDS = {"false", "0", "0.0", "off", "clear", "vacant", "unoccupied", "empty"}
_OCCUPIED_WORDS = {"true", "on", "detected", "occupied"}


class Presence:
    def __init__(self, settings: Settings) -> None:
        self._areas = settings.exposure.areas
        self._speed = settings.speed
        self._vacant_until = np.full(len(self._areas), -np.inf)
        self.topics = {area.sensor for area in self._areas if area.sensor}

    def vacant(self, now: float) -> Flags:
        """One flag for each of the site's occupied areas."""
        return now < self._vacant_until

    def next_timeout_at(self, now: float) -> float:
        return min((until for until in self._vacant_until.tolist() if until > now), default=np.inf)

    def hear(self, topic: str, payload: bytes, retained: bool, now: float) -> bool:
        """Take a sensor's message. False if it could not be read."""
        readable = True
        for index, area in enumerate(self._areas):
            if area.sensor == topic:
                empty = says_empty(payload, area.sensor_key)
                until = now + area.sensor_timeout_s / self._speed
                self._vacant_until[index] = until if empty and not retained else -np.inf
                readable = readable and empty is not None
        return readable

    def forget(self) -> None:
        """Messages may have been missed."""
        self._vacant_until[:] = -np.inf


def says_empty(payload: bytes, key: str | None) -> bool | None:
    """None if the payload says neither that the area is empty nor that it is occupied."""
    if len(payload) > MAX_SENSOR_BYTES:
        return None
    document: Any = payload.decode(errors="replace")
    with suppress(ValueError):
        document = from_json(payload)
    readings = [document]
    if isinstance(document, dict):
        readings = [document[name] for name in ([key] if key else _USUAL_KEYS) if name in document]
    answers = {_reading_says_empty(reading) for reading in readings}
    if False in answers:
        return False
    return True if answers == {True} else None


def _reading_says_empty(reading: Any) -> bool | None:
    word = str(reading).strip().lower()
    if word in _EMPTY_WORDS:
        return True
    counts_people = isinstance(reading, int | float) and reading > 0
    return False if counts_people or word in _OCCUPIED_WORDS else None
