"""The whole site in two messages: a layout that seldom changes, and a snapshot that follows it."""

import base64
import hashlib

import numpy as np
from numpy.typing import NDArray

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.site import Site
from pb_controller.monitor.retained.nodes import NodeStories, nodes_of, rounded
from pb_proto.mqtt.link import MAX_PACKET_BYTES
from pb_proto.mqtt.telemetry import Layout, NodeKind, Snapshot, Troubled

_LISTED_TROUBLES, _LISTED_BEACONS, _LISTED_OVERRIDES, _LISTED_PLACES = 10, 16, 100, 5000
_ROOM_BYTES = MAX_PACKET_BYTES - 512 * 1024  # for nodes; the rest is for occupied places
_BYTES_PER_NODE = 14  # beside its id: a position in base64, quotes and a comma


def make_layout(site: Site) -> Layout:
    devices, beacons, exposure = site.devices, site.beacons, site.settings.exposure

    def size_bytes(stride: int) -> int:
        ids = devices.ids[::stride] + beacons.ids[::stride]
        text = "".join(ids)
        return len(text.encode()) + text.count('"') + text.count("\\") + _BYTES_PER_NODE * len(ids)

    stride = 1
    while size_bytes(stride) > _ROOM_BYTES:
        stride += 1
    # Relative to a nearby origin, float32 is exact enough even in a national grid.
    x_m, y_m = devices.position_m[:, :2].min(axis=0).tolist()
    places = [(*area.x, *area.y) for area in exposure.areas]
    places += [(point[0], point[0], point[1], point[1]) for point in exposure.points]
    layout = Layout(
        key="",
        stride=stride,
        device_ids=list(devices.ids[::stride]),
        beacon_ids=list(beacons.ids[::stride]),
        origin_m=(x_m, y_m),
        device_xy=_positions(devices.position_m, (x_m, y_m), stride),
        beacon_xy=_positions(beacons.position_m, (x_m, y_m), stride),
        occupied_m=places[:_LISTED_PLACES],
    )
    return layout.model_copy(update={"key": hashlib.sha256(layout.encode()).hexdigest()[:12]})


def make_snapshot(stories: NodeStories, layout: Layout, unix_s: float) -> Snapshot:
    site, energy_j, stride = stories.site, stories.outcome.seen.energy_j, layout.stride
    devices, beacons, power_w = site.devices, site.beacons, stories.power_w
    charge = energy_j / devices.capacity_j
    load = power_w / np.maximum(beacons.max_power_w, 1e-30)
    troubled_beacons = np.flatnonzero(stories.trouble_bits("beacon"))
    troubled_devices = np.flatnonzero(stories.trouble_bits("device"))
    emptiest = troubled_devices[np.argsort(charge[troubled_devices], kind="stable")]
    # Dead beacons must not crowd out the devices.
    listed_beacons = troubled_beacons[
        : max(_LISTED_TROUBLES - len(emptiest), _LISTED_TROUBLES // 2)
    ]

    def by_id(values_w: Floats, rows: Ints) -> dict[str, float]:
        return {beacons.ids[row]: rounded(values_w[row]) for row in rows}

    def moved(position_m: Floats) -> str | None:
        return _positions(position_m, layout.origin_m, stride) if site.moving else None

    def percent(whole_percent: Floats) -> str:
        return _column(whole_percent.clip(0, 100)[::stride], "u1")

    return Snapshot(
        slot=stories.outcome.state.slot,
        unix_s=round(unix_s, 3),
        layout=layout.key,
        policy=site.settings.control.policy,
        threshold_j=site.settings.control.threshold_j,
        full_power_w=float(beacons.max_power_w.sum()),
        lowest_device=devices.ids[int(energy_j.argmin())],
        strongest_beacons_w=by_id(power_w, np.sort(np.argsort(-power_w)[:_LISTED_BEACONS])),
        overrides_w=by_id(
            stories.override_w, np.flatnonzero(stories.override_w >= 0)[:_LISTED_OVERRIDES]
        ),
        troubled_count=len(troubled_beacons) + len(troubled_devices),
        troubled=_troubled(stories, "beacon", listed_beacons)
        + _troubled(stories, "device", emptiest[: _LISTED_TROUBLES - len(listed_beacons)]),
        device_charge=percent(np.rint(100 * charge)),
        device_trouble=_column(stories.trouble_bits("device")[::stride], "u1"),
        beacon_load=percent(np.ceil(100 * load)),
        beacon_trouble=_column(stories.trouble_bits("beacon")[::stride], "u1"),
        device_xy=moved(devices.position_m),
        beacon_xy=moved(beacons.position_m),
    )


def _troubled(stories: NodeStories, kind: NodeKind, rows: Ints) -> list[Troubled]:
    ids, entries = nodes_of(stories.site, kind).ids, []
    for row in rows.tolist():
        trouble, reason = stories.trouble(kind, row)
        entries.append(Troubled(kind=kind, id=ids[row], trouble=trouble, reason=reason))
    return entries


def _positions(position_m: Floats, origin_m: tuple[float, float], stride: int) -> str:
    return _column(position_m[::stride, :2] - origin_m, "<f4")


def _column(values: NDArray[np.generic], dtype: str) -> str:
    return base64.b64encode(values.astype(dtype).tobytes()).decode()
