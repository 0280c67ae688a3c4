"""Sites with beams and walls, built in memory."""

from dataclasses import replace

import numpy as np

from pb_controller.files.load import assemble_site, read_beacons, read_devices
from pb_controller.files.tables.writer import write_table
from pb_controller.files.write import write_site
from pb_controller.model.settings.site import Settings
from pb_controller.model.walls import MATERIALS, Walls
from support.sites import SHARED, make_site

ROOM_M = (5.0, 6.0)
DATA_SHEET = {
    "radio": {"frequency_hz": 915e6, "path_loss_exponent": 2, "device_gain": 1},
    "beacon": {"max_power_w": 0.5, "gain_dbi": 8, "beamwidth_deg": 65},
    "device": {"draw_w": 3e-5},
}


def with_columns(site, **columns):
    arrays = {key: np.asarray(values) for key, values in columns.items()}
    return replace(site, beacons=replace(site.beacons, **arrays))


def with_walls(site, segments_m, materials):
    loss_db = [MATERIALS[name].loss_db(site.settings.radio.frequency_hz) for name in materials]
    segments_m = np.array(segments_m, dtype=float).reshape(-1, 2, 2)
    return replace(site, walls=Walls(segments_m, np.array(loss_db), np.array(materials)))


def make_office(columns, rows, seed=0, walls=True, **settings):
    """A grid of rooms, each with a door, four devices, and a beacon that faces in from one wall."""
    rng = np.random.default_rng(seed)
    width_m, depth_m = ROOM_M
    corner_m = np.array([[x * width_m, y * depth_m] for x in range(columns) for y in range(rows)])
    inside_m = (
        np.repeat(corner_m, 4, axis=0) + rng.uniform(0.1, 0.9, (4 * len(corner_m), 2)) * ROOM_M
    )
    devices_m = np.column_stack([inside_m, rng.uniform(0.7, 1.5, len(inside_m))])
    azimuth_deg = rng.choice([0.0, 90.0, 180.0, 270.0], len(corner_m))
    inward = np.column_stack([np.cos(np.radians(azimuth_deg)), np.sin(np.radians(azimuth_deg))])
    mounts_m = corner_m + np.array(ROOM_M) / 2 - inward * (np.array(ROOM_M) / 2 - 0.2)
    sections = {
        key: DATA_SHEET.get(key, {}) | settings.get(key, {}) for key in DATA_SHEET | settings
    }
    site = make_site(
        devices_m, np.column_stack([mounts_m, np.full(len(mounts_m), 2.0)]), **sections
    )
    site = with_columns(site, azimuth_deg=azimuth_deg)
    if not walls:
        return site
    sides_m = np.array([[[0, 0], [0, depth_m]], [[0, 0], [width_m - 1, 0]]])
    segments_m = (corner_m[:, None, None] + sides_m).reshape(-1, 2, 2)
    materials = rng.choice(["concrete", "brick", "plasterboard"], len(segments_m))
    return with_walls(site, segments_m, materials)


def write_office(office, folder, extra_walls=()):
    """As a site folder, whose walls are a table."""
    walls = zip(office.walls.segments_m.reshape(-1, 4), office.walls.material, strict=True)
    rows = [*([*ends, material] for ends, material in walls), *extra_walls]
    write_table(folder / "walls.csv", ("x0", "y0", "x1", "y1", "material"), rows)
    radio = office.settings.radio.model_copy(update={"walls": folder / "walls.csv"})
    write_site(
        replace(office, settings=office.settings.model_copy(update={"radio": radio})), folder
    )


def traced_office():
    """The public office by its data sheet and walls alone, with a beacon on every mount."""
    folder = SHARED / "data/office"
    sections = DATA_SHEET | {"radio": DATA_SHEET["radio"] | {"walls": folder / "walls.csv"}}
    tables = {"devices": folder / "devices.csv", "beacons": folder / "mounts.csv"}
    settings = Settings(name="office", **tables, **sections)
    devices = read_devices(settings.devices, settings)
    return assemble_site(settings, devices, read_beacons(settings.beacons, settings))
