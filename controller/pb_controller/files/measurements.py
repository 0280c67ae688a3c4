"""Measured tables that a site names: voltage tables and link gains."""

from pathlib import Path

import numpy as np

from pb_controller.files.tables.reader import Column, read_table
from pb_controller.model.arrays import Floats
from pb_controller.model.beacons import Beacons
from pb_controller.model.devices import Devices
from pb_controller.model.settings.places import TableSettings
from pb_proto.errors import InputError

_VOLTAGE_COLUMNS = (
    Column("voltage_v", qualifiers=("battery", "cell", "open", "circuit")),
    Column("energy_j", qualifiers=("battery", "stored", "remaining", "usable")),
)
_GAIN_COLUMNS = (
    Column("device", "text", aliases=("device_id",)),
    Column("beacon", "text", aliases=("beacon_id",)),
    Column("gain_db", qualifiers=("link", "path", "channel", "measured")),
)


def read_voltage_table(path: Path, options: TableSettings | None = None) -> Floats:
    """Rows of (voltage_v, energy_j), voltage rising."""
    table = read_table(path, _VOLTAGE_COLUMNS, options, sheet_names=("voltage", "battery"))
    points = np.column_stack([table.numbers("voltage_v"), table.numbers("energy_j")])
    table.refuse(points < 0, "voltage and energy cannot be negative")
    if len(table) < 2:
        raise InputError("a voltage table needs at least two rows", path)
    order = np.argsort(points[:, 0], kind="stable")
    rise = np.diff(points[order], axis=0)
    for row in order[1:][(rise[:, 0] == 0) | (rise[:, 1] < 0)]:
        raise table.error(row, "each voltage must appear once, and energy must rise with it")
    return points[order]


def read_gains(
    path: Path, devices: Devices, beacons: Beacons, options: TableSettings | None = None
) -> dict[tuple[str, str], float]:
    """Gains as factors. Beacon ids are not checked while a site has no beacons yet."""
    table = read_table(path, _GAIN_COLUMNS, options, sheet_names=("gains", "links"))
    gain_db = table.numbers("gain_db")
    table.refuse((gain_db > 0) | (gain_db < -200), "gain_db should be from -200 to 0")
    gains: dict[tuple[str, str], float] = {}
    for row, link in enumerate(zip(table.texts("device"), table.texts("beacon"), strict=True)):
        device_id, beacon_id = link
        if device_id not in devices.row_of:
            raise table.error(row, f"the site has no device {device_id!r}")
        if len(beacons) and beacon_id not in beacons.row_of:
            raise table.error(row, f"the site has no beacon {beacon_id!r}")
        if link in gains:
            raise table.error(row, f"the link from {beacon_id} to {device_id} is listed twice")
        gains[link] = 10 ** (float(gain_db[row]) / 10)
    return gains
