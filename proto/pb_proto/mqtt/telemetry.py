"""What the controller retains for people and their tools. Nothing in the control loop reads it."""

from typing import Literal

from pb_proto.mqtt.messages import Counter, Message, Payload
from pb_proto.mqtt.topics import Topics

NodeKind = Literal["device", "beacon"]
KINDS: tuple[NodeKind, ...] = ("beacon", "device")
Basis = Literal["measured", "estimated", "assumed"]


class TelemetryTopics(Topics):
    def __init__(self, site_name: str) -> None:
        super().__init__(site_name)
        self.layout = f"{self.root}/layout"
        self.snapshot = f"{self.root}/snapshot"

    def info(self, kind: NodeKind, node_id: str) -> str:
        return self.device_info(node_id) if kind == "device" else self.beacon_info(node_id)


class DeviceInfo(Message):
    """`device/<id>/info`: retained; what the controller believes of one device."""

    slot: Counter
    energy_j: float
    """The estimate."""
    error_j: float
    """The standard error of that estimate; half the capacity when it is a mere guess."""
    capacity_j: float
    draw_w: float
    """The expected mean consumption."""
    harvest_w: float
    """What this slot's setpoints should give it."""
    shortfall_j: float
    empty_in_s: float | None = None
    """Site seconds that its energy would last with the beacons off. Absent if it draws nothing."""
    trusted: int
    """0 while its reports are not believed."""
    heard_ago_s: float | None = None
    """Site seconds from its last report to `slot`. Absent if it was never heard."""
    basis: Basis | None = None
    """What `energy_j` rests on: a reading in this slot, an earlier one, or the model alone."""
    measured_ago_s: float | None = None
    """Site seconds from its last believed reading to `slot`. Absent if none is still believed."""
    reserve_j: float | None = None
    """The energy that it should not fall below."""
    ambient_w: float | None = None
    """What it has been found to get from other sources, such as a solar cell."""
    interval_s: float | None = None
    """Only for a tag, which has no battery to show: how often it should be heard."""
    heard_interval_s: float | None = None
    """How often a tag is heard. Absent until that has been measured."""
    trouble: str = ""
    """Any of short, distrusted, silent, stale, link_blocked and position_refused, with commas."""
    reason: str = ""
    """Why, and what would help."""


class BeaconInfo(Message):
    """`beacon/<id>/info`: retained; what one beacon was told, and why."""

    slot: Counter
    power_w: float
    """The mean power of its setpoint."""
    duty: float
    max_power_w: float
    down: int
    """1 while it is not counted on."""
    override_w: float | None = None
    """The power at which an operator holds it."""
    set_by: list[str] = []
    """The devices that would fall short of their need if it radiated less; nearest first."""
    heard: int = 1
    """0 for a beacon that has never sent a status or a state, and is assumed to obey."""
    supply_w: float | None = None
    """Its mean draw from the mains, by `idle_w` and `efficiency`. Absent if neither is stated."""
    excess_w: float | None = None
    """The power that it reports, while that is more than it was told."""
    trouble: str = ""
    """Any of down, weak, holds_back and overpower, with commas between."""
    reason: str = ""


class Layout(Message):
    """`layout`: retained; the order of the snapshot's columns, and the floor.

    A column is base64 of little-endian values, one node after another.
    """

    key: str
    """Changes whenever anything else here does."""
    stride: int
    """Above 1 on a site too large for one message: only every so many nodes are listed."""
    device_ids: list[str]
    beacon_ids: list[str]
    origin_m: tuple[float, float]
    """Positions in the layout and in snapshots are relative to this point."""
    device_xy: str
    """A column of two float32, in metres."""
    beacon_xy: str
    occupied_m: list[tuple[float, float, float, float]]
    """Occupied places as x from, x to, y from, y to; a point has no extent."""


class Troubled(Payload):
    """One entry of a snapshot's `troubled`."""

    kind: NodeKind
    id: str
    trouble: str
    reason: str


class LowestBattery(Payload):
    """The emptiest battery, as a share of its capacity, among those known from readings."""

    id: str
    energy_j: float
    capacity_j: float
    reserve_j: float


class Census(Payload):
    """Counts of nodes, all from the snapshot's own slot."""

    devices: int
    devices_served: int
    """Those known from their own messages, and not short."""
    devices_unheard: int
    """Those from which nothing has ever come."""
    devices_assumed: int
    """Those known from the model alone: never heard, silent or distrusted."""
    tags: int
    """The devices without a gauge."""
    beacons: int
    beacons_unheard: int
    """Those that have never sent a status or a state."""
    troubles: dict[str, int]
    """By the name of each trouble that any node has. Devices never heard are left out of silent."""


class Presence(Payload):
    """The occupied areas that are tied to a sensor."""

    areas: int
    vacant: list[int]
    """Those whose limit is lifted now, as indices into the layout's `occupied_m`."""


class Snapshot(Message):
    """`snapshot`: retained; the whole site in one message, at most five times a second."""

    slot: Counter
    unix_s: float
    """When the slot was completed, by the controller's clock."""
    layout: str
    """The `key` of the layout that the columns follow."""
    policy: str
    threshold_j: float
    power_w: float | None = None
    """The summed mean power of the setpoints. It also follows a cut in mid-slot."""
    full_power_w: float
    """The summed `max_power_w`."""
    lowest_device: str
    """The one with the least energy, known or assumed."""
    lowest_battery: LowestBattery | None = None
    """Absent while no battery is known."""
    census: Census | None = None
    supply_w: float | None = None
    """The beacons' summed draw from the mains. Absent unless the site states it."""
    excess_w: dict[str, float] = {}
    """The first few beacons that report more power than they were told, and what they report."""
    presence: Presence | None = None
    hint: str | None = None
    """Why some devices may never have been heard, such as a foreign mapping that fits nothing."""
    strongest_beacons_w: dict[str, float]
    overrides_w: dict[str, float]
    troubled_count: int
    troubled: list[Troubled]
    """The first few: beacons, then the emptiest devices."""
    device_charge: str
    """A column of uint8: percent of capacity. For a tag, its packet rate in percent of its due."""
    device_flags: str | None = None
    """A column of uint8: 1 its level is not known from its own messages, 2 a tag."""
    device_trouble: str
    """A column of uint8: 1 short, 2 distrusted, 4 silent, 8 link blocked, 16 position refused,
    32 any other trouble."""
    beacon_load: str
    """A column of uint8: percent of its highest power, rounded up."""
    beacon_trouble: str
    """A column of uint8: 32 down, 64 weak, 128 holds back, 1 any other trouble."""
    device_xy: str | None = None
    """As in the layout; only where nodes move."""
    beacon_xy: str | None = None
