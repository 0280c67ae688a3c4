"""`pbctl foreign`: what a site's `[[foreign]]` entries make of one sample message."""

import json
import math
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pb_controller.process.cli import JsonOption, SetOption, SiteArgument, overrides
from pb_proto.errors import InputError

if TYPE_CHECKING:
    from pb_controller.files.foreign import ForeignReading
    from pb_controller.model.site import Site


def command(
    site_path: SiteArgument,
    topic: Annotated[str, typer.Argument(metavar="TOPIC", help="The message's topic.")],
    payload: Annotated[
        str | None,
        typer.Argument(metavar="[PAYLOAD]", help="Its payload, or - to read that from stdin."),
    ] = None,
    file: Annotated[
        Path | None, typer.Option("--file", "-f", help="A file that holds the payload.")
    ] = None,
    as_json: JsonOption = False,
    set_: SetOption = None,
) -> None:
    """Show how the site reads a sample message from Zigbee2MQTT, ChirpStack or the like.

    It applies the site file's `foreign` entries, and needs no broker.
    Exits 1 if the message yields no usable reading.
    """
    from pb_controller.files.foreign import ForeignReader
    from pb_controller.files.load import load_site

    content = _payload(payload, file)
    site = load_site(site_path, overrides(set_))
    reader = ForeignReader(site)
    readings = [_described(site, reading) for reading in reader.read(topic, content)]
    problems = reader.problems(at_once=True)
    if not readings and not problems:
        problems = [_why_nothing(site, topic)]
    if as_json:
        print(json.dumps({"readings": readings, "problems": problems}))
    else:
        for reading in readings:
            print(f"{reading['device']}: {_in_words(reading)}")
        for problem in problems:
            print(f"{'warning' if readings else 'No reading'}: {problem}")
    if all("refused" in reading for reading in readings):
        raise typer.Exit(1)


def _payload(text: str | None, file: Path | None) -> bytes:
    from pb_controller.files.payloads import MAX_FOREIGN_BYTES
    from pb_controller.files.tables.files import read_bytes

    if file is not None and text is None:
        return read_bytes(file, limit_mb=1)
    if file is not None or text is None:
        raise InputError("give either a PAYLOAD or --file")
    return sys.stdin.buffer.read(MAX_FOREIGN_BYTES + 1) if text == "-" else os.fsencode(text)


def _described(site: "Site", reading: "ForeignReading") -> dict[str, Any]:
    """As the controller would take it, except for the checks that need earlier reports."""
    from pb_controller.commands._readings import usable_energy_j

    found: dict[str, Any] = {"device": reading.device_id}
    row = site.devices.row_of[reading.device_id]
    if reading.packet is not None:
        if reading.packet.received_w is not None:
            return found | {"received_w": reading.packet.received_w}
        if not site.devices.is_tag[row]:
            return found | {"refused": "packets count only for a tag, which has packet_j"}
        return found | {"packets": reading.packet.count}
    if reading.report is None:
        return found | {"refused": reading.refusal}
    report = reading.report
    if report.voltage_v is not None:
        found["voltage_v"] = report.voltage_v
    stated_j = math.nan if report.energy_j is None else report.energy_j
    try:
        energy_j = usable_energy_j(site, row, stated_j, found.get("voltage_v", math.nan))
    except ValueError as error:
        return found | {"refused": str(error)}
    return found | {"energy_j": energy_j, "capacity_j": float(site.devices.capacity_j[row])}


def _in_words(reading: dict[str, Any]) -> str:
    if "refused" in reading:
        return f"refused: {reading['refused']}"
    if "received_w" in reading:
        return f"receives {reading['received_w'] * 1e3:.4g} mW"
    if "packets" in reading:
        return f"heard {reading['packets']} time{'s' * (reading['packets'] != 1)}"
    voltage = f"{reading['voltage_v']:g} V, so " if "voltage_v" in reading else ""
    share = reading["energy_j"] / reading["capacity_j"]
    return f"{voltage}{reading['energy_j']:.4g} J of {reading['capacity_j']:.4g} J ({share:.1%})"


def _why_nothing(site: "Site", topic: str) -> str:
    from pb_controller.files.foreign import matches

    sources = site.settings.foreign
    if not sources:
        return "the site file has no [[foreign]] entry"
    if any(matches(source, topic) for source in sources):
        return "the payload is empty, or null"
    patterns = ", ".join(source.topic for source in sources)
    return f"the topic fits none of {patterns}. A name that holds / must be listed in `names`"
