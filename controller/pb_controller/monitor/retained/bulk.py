"""The whole site in two messages: a layout that seldom changes, and a snapshot that follows it."""

import base64
import hashlib
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from pb_controller.core.troubles import Trouble
from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.site import Site
from pb_controller.monitor.retained.nodes import (
    OVERPOWER,
    OVERPOWER_BIT,
    NodeFacts,
    nodes_of,
    rounded,
    trouble_name,
)
from pb_controller.monitor.retained.safety_notes import sensed_area_count
from pb_proto.mqtt.link import MAX_PACKET_BYTES
from pb_proto.mqtt.telemetry import (
    Census,
    Layout,
    LowestBattery,
    NodeKind,
    Presence,
    Snapshot,
    Troubled,
)

# Lists are cut to what a screen can show.
_LISTED_TROUBLES = 10
_LISTED_BEACONS = 16
_LISTED_OVERRIDES = 100
_LISTED_PLACES = 5000
_NODE_ROOM_BYTES = MAX_PACKET_BYTES - 512 * 1024  # the rest is for occupied places
_BYTES_PER_NODE = 14  # beside its id: a position in base64, quotes and a comma
# The bits of each trouble column that are the core's own, and the one for any other trouble.
_COLUMN_BITS: dict[NodeKind, tuple[int, int]] = {"device": (0x1F, 32), "beacon": (0xE0, 1)}
_ASSUMED_FLAG = 1
_TAG_FLAG = 2


def make_layout(site: Site) -> Layout:
    devices = site.devices
    beacons = site.beacons
    exposure = site.settings.exposure

    def size_bytes(stride: int) -> int:
        ids = devices.ids[::stride] + beacons.ids[::stride]
        text = "".join(ids)
        return len(text.encode()) + text.count('"') + text.count("\\") + _BYTES_PER_NODE * len(ids)

    stride = 1
    while size_bytes(stride) > _NODE_ROOM_BYTES:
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


def make_snapshot(
    facts: NodeFacts, layout: Layout, unix_s: float, hint: str | None = None
) -> Snapshot:
    site = facts.site
    devices = site.devices
    beacons = site.beacons
    power_w = facts.power_w
    energy_j = facts.outcome.seen.energy_j
    level = _device_levels(facts)
    unrated = devices.is_tag & np.isnan(facts.devices.heard_interval_s)
    load = power_w / np.maximum(beacons.max_power_w, 1e-30)

    def by_id(values_w: Floats, rows: Ints) -> dict[str, float]:
        return {beacons.ids[row]: rounded(values_w[row]) for row in rows}

    def moved(position_m: Floats) -> str | None:
        return _positions(position_m, layout.origin_m, layout.stride) if site.moving else None

    def column(values: NDArray[np.generic]) -> str:
        return encode_column(values[:: layout.stride], "u1")

    def trouble_column(kind: NodeKind) -> str:
        own_bits, other_bit = _COLUMN_BITS[kind]
        bits = facts.trouble_bits(kind)
        return column(bits & own_bits | other_bit * (bits & ~own_bits > 0))

    return Snapshot(
        slot=facts.outcome.state.slot,
        unix_s=round(unix_s, 3),
        layout=layout.key,
        policy=site.settings.control.policy,
        threshold_j=site.settings.control.threshold_j,
        power_w=float(power_w.sum()),
        full_power_w=float(beacons.max_power_w.sum()),
        lowest_device=devices.ids[int(np.where(devices.is_tag, np.inf, energy_j).argmin())],
        lowest_battery=_lowest_battery(facts, level),
        census=take_census(facts),
        supply_w=None if facts.supply_w is None else rounded(facts.supply_w.sum()),
        excess_w=dict(islice(facts.safety.excess_w.items(), _LISTED_BEACONS)),
        hint=hint if facts.unheard.any() else None,
        presence=_presence(facts),
        strongest_beacons_w=by_id(power_w, np.sort(np.argsort(-power_w)[:_LISTED_BEACONS])),
        overrides_w=by_id(
            facts.override_w, np.flatnonzero(facts.override_w >= 0)[:_LISTED_OVERRIDES]
        ),
        troubled_count=sum(int(np.count_nonzero(facts.trouble_bits(k))) for k in _COLUMN_BITS),
        troubled=_first_troubled(facts, level),
        device_charge=column(np.rint(100 * level).clip(0, 100)),
        device_flags=column(_ASSUMED_FLAG * (facts.assumed | unrated) + _TAG_FLAG * devices.is_tag),
        device_trouble=trouble_column("device"),
        beacon_load=column(np.ceil(100 * load).clip(0, 100)),
        beacon_trouble=trouble_column("beacon"),
        device_xy=moved(devices.position_m),
        beacon_xy=moved(beacons.position_m),
    )


def take_census(facts: NodeFacts) -> Census:
    device_bits = facts.trouble_bits("device")
    beacon_bits = facts.trouble_bits("beacon")
    # Devices that were never heard have a count of their own.
    counted_bits = np.concatenate(
        [device_bits & ~(facts.unheard * Trouble.SILENT.value), beacon_bits]
    )
    counted_bits = counted_bits[counted_bits > 0]
    bit_of = {OVERPOWER: OVERPOWER_BIT} | {trouble_name(t): t.value for t in Trouble}
    counts = {name: int(np.count_nonzero(counted_bits & bit)) for name, bit in bit_of.items()}
    fleet = facts.outcome.state.fleet
    return Census(
        devices=len(device_bits),
        devices_served=int((~facts.assumed & (device_bits & Trouble.SHORT.value == 0)).sum()),
        devices_unheard=int(facts.unheard.sum()),
        devices_assumed=int(facts.assumed.sum()),
        tags=int(facts.site.devices.is_tag.sum()),
        beacons=len(beacon_bits),
        beacons_unheard=int((~fleet.speaks & ~fleet.down).sum()),
        troubles={name: count for name, count in counts.items() if count},
    )


def encode_column(values: NDArray[np.generic], dtype: str) -> str:
    return base64.b64encode(values.astype(dtype).tobytes()).decode()


def _device_levels(facts: NodeFacts) -> Floats:
    """A battery's share of its capacity; a tag's share of the packet rate that it should have."""
    devices = facts.site.devices
    rate = np.nan_to_num(devices.interval_s / facts.devices.heard_interval_s)
    return np.where(devices.is_tag, rate, facts.devices.energy_j / devices.capacity_j)


def _lowest_battery(facts: NodeFacts, level: Floats) -> LowestBattery | None:
    known = facts.known_batteries
    if not len(known):
        return None
    row = int(known[level[known].argmin()])
    return LowestBattery(
        id=facts.site.devices.ids[row],
        energy_j=rounded(max(facts.devices.energy_j[row], 0.0)),
        capacity_j=rounded(facts.site.devices.capacity_j[row]),
        reserve_j=rounded(facts.devices.reserve_j[row]),
    )


def _presence(facts: NodeFacts) -> Presence | None:
    exposure = facts.site.settings.exposure
    if not (areas := sensed_area_count(exposure)):
        return None
    return Presence(areas=areas, vacant=facts.safety.vacant_areas(exposure))


def _first_troubled(facts: NodeFacts, level: Floats) -> list[Troubled]:
    """Beacons with an alarm, other beacons, then the emptiest devices."""
    beacon_bits = facts.trouble_bits("beacon")
    beacons = np.flatnonzero(beacon_bits)
    beacons = beacons[np.argsort(beacon_bits[beacons] < OVERPOWER_BIT, kind="stable")]
    devices = np.flatnonzero(facts.trouble_bits("device"))
    devices = devices[np.argsort(level[devices], kind="stable")]
    # Dead beacons must not crowd out the devices.
    beacons = beacons[: max(_LISTED_TROUBLES - len(devices), _LISTED_TROUBLES // 2)]
    devices = devices[: _LISTED_TROUBLES - len(beacons)]
    return _troubled(facts, "beacon", beacons) + _troubled(facts, "device", devices)


def _troubled(facts: NodeFacts, kind: NodeKind, rows: Ints) -> list[Troubled]:
    ids = nodes_of(facts.site, kind).ids
    entries = []
    for row in rows.tolist():
        trouble, reason = facts.trouble(kind, row)
        entries.append(Troubled(kind=kind, id=ids[row], trouble=trouble, reason=reason))
    return entries


def _positions(position_m: Floats, origin_m: tuple[float, float], stride: int) -> str:
    return encode_column(position_m[::stride, :2] - origin_m, "<f4")
