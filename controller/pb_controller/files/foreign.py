"""Reads a device's report out of a message that was not written for this protocol."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pydantic_core import from_json

from pb_controller.model.settings.foreign import ForeignSource
from pb_controller.model.site import Site
from pb_proto.mqtt.messages import BadMessage, Report

MAX_FOREIGN_BYTES = 32 * 1024  # an uplink lists every gateway that heard it


@dataclass(frozen=True)
class ForeignReading:
    device_id: str
    report: Report | None
    refusal: str = ""  # why there is no report


def read_foreign(
    site: Site, source: ForeignSource, device_id: str | None, payload: bytes
) -> ForeignReading | None:
    """`device_id` is from the topic. None if the message is not a reading of one of our devices."""
    devices = site.devices
    try:
        document = _parsed(payload)
        if source.id is not None and type(named := _at(document, source.id)) in (str, int):
            device_id = str(named)
        reading = document if source.value is None else _at(document, source.value)
        if device_id not in devices.row_of or reading is None:
            return None
        capacity_j = float(devices.capacity_j[devices.row_of[device_id]])
        return ForeignReading(device_id, _report(reading, source, capacity_j))
    except BadMessage as error:
        return None if device_id is None else ForeignReading(device_id, None, str(error))


def _parsed(payload: bytes) -> Any:
    if len(payload) > MAX_FOREIGN_BYTES:
        raise BadMessage(f"the payload has {len(payload)} bytes; the limit is {MAX_FOREIGN_BYTES}")
    try:
        return from_json(payload, allow_inf_nan=False)  # it refuses deep nesting by itself
    except ValueError:
        raise BadMessage("the payload is neither JSON nor a number, or nests too deep") from None


def _at(document: Any, path: str) -> Any:
    """What is at a dotted path of keys and list indices, or None."""
    for step in path.split("."):
        if isinstance(document, list) and step.isdecimal() and int(step) < len(document):
            document = document[int(step)]
        elif isinstance(document, dict):
            document = document.get(step)
        else:
            return None
    return document


def _report(reading: Any, source: ForeignSource, capacity_j: float) -> Report:
    key, factor = {
        "J": ("energy_j", 1.0),
        "percent": ("energy_j", capacity_j / 100),
        "V": ("voltage_v", 1.0),
        "mV": ("voltage_v", 1e-3),
    }[source.unit]
    number = None
    if type(reading) in (int, float, str):  # some codecs quote their numbers
        with suppress(ValueError, OverflowError):
            number = float(reading)
    if number is None:
        raise BadMessage(f"{source.value or 'the payload'} is not a number")
    return Report.parse({key: number * factor})
