"""What lies under the nodes on the map: the floor image, walls, beams and coverage.

These come from the site's files and not over MQTT, so they cost the controller and the broker
nothing. A dashboard that lacks the files shows the nodes alone, and says why.
"""

import base64
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import structlog

from pb_controller.model.arrays import Floats
from pb_controller.model.field import Field
from pb_controller.model.site import Site
from pb_controller.monitor.web import Response
from pb_proto.errors import InputError
from pb_proto.mqtt.telemetry import Layout, Snapshot

_MOST_DEVICES = 20_000  # a larger site takes long to read, and its map is too dense for walls
_MOST_COVERAGE_BEACONS = 500  # with more, the grid below no longer resolves one beacon
_GRID_POINTS = 16_000
_MARGIN_M = 3.0  # of coverage around the nodes, on a site without walls
_MOST_IMAGE_BYTES = 32 * 1024 * 1024
_IMAGE_TYPES = {b"\x89PNG\r\n\x1a\n": "image/png", b"\xff\xd8\xff": "image/jpeg"}
_DOWN_BIT = 32  # in a snapshot's `beacon_trouble`
_STEPS_PER_DB = 4  # a margin is sent as int8, which then spans 32 dB each way

log = structlog.get_logger()


@dataclass(frozen=True, eq=False)
class Coverage:
    """Incident power on a grid at the devices' median height, against their median need."""

    box_m: list[float]  # x from, x to, y from, y to
    shape: tuple[int, int]  # rows from the top, and columns
    field: Field
    need_w: float
    max_power_w: Floats

    @staticmethod
    def of(site: Site) -> "Coverage | None":
        devices = site.devices
        if len(site.beacons) > _MOST_COVERAGE_BEACONS or site.beacons.mobile.any():
            return None
        need_w = site.harvesters.required_w(devices.mean_draw_w) / site.device_factor
        if not len(need_w := need_w[np.isfinite(need_w) & (need_w > 0)]):
            return None
        places_m = np.vstack([devices.position_m, site.beacons.position_m])[:, :2]
        corners_m = np.vstack([places_m, site.walls.segments_m.reshape(-1, 2)])
        margin_m = 0.0 if len(site.walls) else _MARGIN_M
        low_m = corners_m.min(axis=0) - margin_m
        size_m = np.maximum(corners_m.max(axis=0) + margin_m - low_m, _MARGIN_M)
        counts = np.ceil(size_m * np.sqrt(_GRID_POINTS / size_m.prod())).clip(max=_GRID_POINTS)
        columns, rows = counts.astype(int).tolist()
        x_m, y_m = np.meshgrid(
            low_m[0] + size_m[0] * (np.arange(columns) + 0.5) / columns,
            low_m[1] + size_m[1] * (np.arange(rows)[::-1] + 0.5) / rows,
        )
        z_m = np.full(x_m.size, np.median(devices.position_m[:, 2]))
        return Coverage(
            box_m=np.column_stack([low_m, low_m + size_m]).ravel().tolist(),
            shape=(rows, columns),
            field=site.channel.field(
                np.column_stack([x_m.ravel(), y_m.ravel(), z_m]), site.antennas
            ),
            need_w=float(np.median(need_w)),
            max_power_w=site.beacons.max_power_w,
        )

    def margins(self, snapshot: Snapshot, at_full_power: bool) -> dict[str, Any]:
        """In dB over the need, from the beacons that are up."""
        load = 1.0 if at_full_power else _column(snapshot.beacon_load) / 100
        up = _column(snapshot.beacon_trouble) & _DOWN_BIT == 0
        incident_w = self.field.apply(self.max_power_w * load * up)
        margin_db = 10 * np.log10(np.maximum(incident_w / self.need_w, 1e-9))
        steps = np.floor(margin_db * _STEPS_PER_DB).clip(-128, 127).astype("i1")
        return {
            "box_m": self.box_m,
            "shape": self.shape,
            "steps_per_db": _STEPS_PER_DB,
            "margins": base64.b64encode(steps.tobytes()).decode(),
        }


@dataclass(frozen=True, eq=False)
class Floor:
    number: int  # rises with each reading of the files
    layout_key: str | None  # of the layout that the files were found to match
    drawing: dict[str, Any]
    image: Response | None = None
    coverage: Coverage | None = None


class FloorReader:
    """Reads the site's files on a thread of its own, whenever the controller sends a layout."""

    def __init__(self, load: Callable[[], Site]) -> None:
        self.floor = Floor(0, None, {})
        self._load = load
        self._layout: Layout | None = None
        self._wanted = threading.Event()
        threading.Thread(target=self._read_for_ever, daemon=True).start()

    def follow(self, layout: Layout) -> None:
        self._layout = layout
        self._wanted.set()

    def _read_for_ever(self) -> None:
        while self._wanted.wait():
            self._wanted.clear()
            number = self.floor.number + 1
            try:
                assert self._layout is not None
                self.floor = self._read(number, self._layout)
            except InputError as error:
                self.floor = _bare(number, str(error))
            except Exception:
                log.exception("the floor could not be drawn")
                self.floor = _bare(number, "see the dashboard's log")

    def _read(self, number: int, layout: Layout) -> Floor:
        if layout.stride * len(layout.device_ids) > _MOST_DEVICES:
            return _bare(number, f"the site has over {_MOST_DEVICES:,} devices")
        site = self._load()
        if list(site.beacons.ids) != layout.beacon_ids:
            return _bare(number, "the site's files here are not those that the controller runs")
        coverage = Coverage.of(site)
        drawing = {"walls": _walls(site), "beams": _beams(site), "coverage": coverage is not None}
        plan = site.settings.plan
        image = None
        if plan.image is not None and plan.image_bounds is not None:
            try:
                image = _image(site)
                drawing["image_m"] = [*plan.image_bounds.x, *plan.image_bounds.y]
            except InputError as error:
                drawing["problem"] = f"No floor image: {error}"
        return Floor(number, layout.key, drawing, image, coverage)


def _bare(number: int, cause: str) -> Floor:
    return Floor(number, None, {"problem": f"No walls, beams or coverage: {cause}"})


def _walls(site: Site) -> list[list[float]]:
    """x0, y0, x1, y1 and the loss in dB."""
    rows = np.column_stack([site.walls.segments_m.reshape(-1, 4), site.walls.loss_db])
    walls: list[list[float]] = rows.round(3).tolist()
    return walls


def _beams(site: Site) -> list[list[float]]:
    """A beacon's row, its azimuth and tilt, and its beam's half-power width, in degrees."""
    antennas = site.antennas
    beams = []
    for row in np.flatnonzero(antennas.has_beam & ~antennas.unaimed).tolist():
        width_deg = antennas.beamwidth_deg[row]
        if name := antennas.pattern[row]:  # one value a degree
            horizontal_db = antennas.patterns[name].horizontal_db
            width_deg = np.count_nonzero(horizontal_db <= horizontal_db.min() + 3)
        azimuth_deg = np.nan_to_num(antennas.azimuth_deg[row])
        beams.append([row, float(azimuth_deg), float(antennas.tilt_deg[row]), float(width_deg)])
    return beams


def _image(site: Site) -> Response:
    path = site.settings.plan.image
    assert path is not None
    if not path.is_file():
        raise InputError("is not a file", path)
    try:
        with path.open("rb") as file:
            content = file.read(_MOST_IMAGE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from None
    if len(content) > _MOST_IMAGE_BYTES:
        raise InputError(f"is larger than {_MOST_IMAGE_BYTES >> 20} MB", path)
    for signature, content_type in _IMAGE_TYPES.items():
        if content.startswith(signature):
            return Response(content, content_type)
    raise InputError("is neither a PNG nor a JPEG", path)


def _column(text: str) -> np.ndarray[Any, np.dtype[np.uint8]]:
    return np.frombuffer(base64.b64decode(text), np.uint8)
