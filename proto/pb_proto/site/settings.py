"""Every key of a site file, with its default, its range and its meaning."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    model_validator,
)

from pb_proto.mqtt.topics import check_level
from pb_proto.physics.exposure import NamedLimit, limit_w_m2
from pb_proto.physics.radio import PowerLaw, density_law, link_law

SITE_VERSION = 1
MAX_COORDINATE_M = 1e7


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number, not true or false")
    return value


def _rising(span: tuple[float, float]) -> tuple[float, float]:
    if span[0] > span[1]:
        raise ValueError("should be [low, high]")
    return span


Number = Annotated[float, BeforeValidator(_not_a_flag), Field(allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(_not_a_flag)]
Coordinate = Annotated[Number, Field(ge=-MAX_COORDINATE_M, le=MAX_COORDINATE_M)]
Span = Annotated[tuple[Coordinate, Coordinate], AfterValidator(_rising)]
Level = Annotated[str, AfterValidator(check_level)]
Policy = Literal["predictive", "lp", "approx"]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, hide_input_in_errors=True, use_attribute_docstrings=True
    )


class Area(Section):
    x: Span
    """From and to, in metres."""
    y: Span
    """From and to, in metres."""


class OccupiedArea(Area):
    z: Span = (0.0, 2.0)
    """The heights that people take up, in metres."""


class MqttSettings(Section):
    host: str = Field("127.0.0.1", min_length=1)
    """The broker's name or address."""
    port: Whole = Field(1883, ge=1, le=65535)
    """The broker's port."""
    protocol: Annotated[Literal["3.1.1", "5"], BeforeValidator(str)] = "3.1.1"
    """The MQTT version."""
    keepalive_s: Whole = Field(15, ge=1, le=3600)
    """A silent connection is given up after one to two of these."""
    username: str | None = None
    """The name to log in with."""
    password: SecretStr | None = None
    """The password. Prefer `password_file`."""
    password_file: Path | None = None
    """A file that holds the password. The systemd credential `mqtt-password` is the fallback."""
    tls: bool = False
    """Use TLS, and verify the broker. Implied by `ca_file` or `cert_file`."""
    ca_file: Path | None = None
    """The authority that signed the broker's certificate; the system's when absent."""
    cert_file: Path | None = None
    """This client's certificate."""
    key_file: Path | None = None
    """The private key of that certificate."""


class ControlSettings(Section):
    policy: Policy = "predictive"
    """How powers are chosen; `lp` and `approx` are the paper's."""
    slot_s: Number = Field(120.0, ge=1e-3, le=86400)
    """The length of a slot, in site seconds."""
    threshold_j: Number = Field(0.25, ge=0)
    """What `lp` and `approx` charge to, and the reserve that `predictive` defends."""
    window: Number = Field(0.25, gt=0, le=0.75)
    """The share of a slot for which reports are awaited."""
    lease_slots: Number = Field(2.5, ge=1.5, le=10)
    """How long a setpoint holds."""
    budget_w: Number | None = Field(None, ge=0)
    """A ceiling on the summed mean power of all beacons."""


class DeviceSettings(Section):
    capacity_j: Number = Field(1.0, gt=0, le=1e7)
    """What the battery holds."""
    sleep_w: Number = Field(1e-5, ge=0, le=1e3)
    """The draw while asleep."""
    active_w: Number = Field(1e-3, ge=0, le=1e3)
    """The draw while active."""
    activity: Number = Field(0.5, ge=0, le=1)
    """The expected share of time active; reports refine it."""
    priority: Number = Field(1.0, gt=0, le=1000)
    """How many ordinary devices this one counts for when not all can be served."""
    gauge_noise: Number = Field(0.01, ge=1e-6, le=0.2)
    """The standard error of a reading, as a share of capacity."""
    harvester: str = ""
    """A name from `[harvester.types]`; empty for the site's own curve."""
    capacitance_f: Number = Field(0.0, ge=0)
    """Turns `voltage_v` into energy: `C (V^2 - cutoff^2) / 2`."""
    cutoff_v: Number = Field(0.0, ge=0)
    """The voltage at which a capacitor counts as empty."""
    voltage_table: str = ""
    """A `voltage_v,energy_j` table that does the same for a battery."""
    speed_m_s: Number = Field(0.0, ge=0, le=100)
    """The fastest it moves. At 0 it is fixed, and positions that it reports are refused."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.sleep_w > self.active_w:
            raise ValueError("sleep_w is above active_w")
        return self


class BeaconSettings(Section):
    max_power_w: Number = Field(4.0, ge=0, le=1e4)
    """The highest power."""
    min_power_w: Number = Field(0.0, ge=0)
    """The lowest power other than off. Equal to `max_power_w` for an on/off beacon."""
    step_w: Number = Field(0.0, ge=0)
    """Levels are `min_power_w` plus whole steps; 0 for any level."""
    failsafe_w: Number = Field(0.0, ge=0)
    """What it radiates once a lease has ended."""
    mobile: bool = False
    """Whether it can be sent to another position."""
    speed_m_s: Number = Field(0.05, gt=0, le=100)
    """How fast a mobile beacon travels."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for key in ("min_power_w", "failsafe_w"):
            if getattr(self, key) > self.max_power_w:
                raise ValueError(f"{key} is above max_power_w")
        if 0 < self.failsafe_w < self.min_power_w:
            raise ValueError("failsafe_w is below min_power_w; use 0 for off")
        return self


class RadioSettings(Section):
    frequency_hz: Number = Field(2.4e9, ge=3e7, le=3e11)
    """The beacons' carrier."""
    path_loss_exponent: Number = Field(2.7, ge=1, le=8)
    """Gain falls as distance to this power."""
    beacon_gain: Number = Field(6.0, gt=0, le=1e4)
    """The beacon antenna's gain, as a factor."""
    device_gain: Number = Field(4.0, gt=0, le=1e4)
    """The device antenna's gain, as a factor."""
    reference_gain_db: Number | None = Field(None, ge=-150, le=0)
    """A measured link gain at 1 m, in place of the one from frequency and antennas."""
    scatter_db: Number = Field(3.0, ge=0, le=20)
    """How far a single link may be from the model; 0 turns learning of gains off."""
    gains: Path | None = None
    """A `device,beacon,gain_db` table of measured links."""

    @property
    def link_law(self) -> PowerLaw:
        if self.reference_gain_db is not None:
            return PowerLaw(10 ** (self.reference_gain_db / 10), self.path_loss_exponent)
        antennas = self.beacon_gain * self.device_gain
        return link_law(self.frequency_hz, self.path_loss_exponent, antennas)

    @property
    def density_law(self) -> PowerLaw:
        return density_law(self.beacon_gain)


class HarvesterSettings(Section):
    curve: Path | None = None
    """A measured table; the paper's sigmoid when absent."""
    types: dict[str, Path] = {}
    """More tables by name, for the `harvester` key of devices."""


class ExposureSettings(Section):
    limit: NamedLimit | Annotated[Number, Field(gt=0)] = "icnirp-public"
    """`fcc-public`, `fcc-occupational`, `icnirp-public`, `icnirp-occupational`, or W/m2."""
    points: list[Annotated[list[Coordinate], Field(min_length=2, max_length=3)]] = []
    """Occupied points, each `[x, y]` or `[x, y, z]`."""
    areas: list[OccupiedArea] = []
    """Occupied areas, each `{x = [from, to], y = [from, to]}`, and `z` unless 0 to 2 m."""


class PlanSettings(Section):
    margin: Number = Field(0.1, ge=0, le=10)
    """Full power must give every device this share more RF power than its mean draw takes."""
    bounds: Area | None = None
    """The floor, as `{x = [from, to], y = [from, to]}`; the devices' extent when absent."""
    height_m: Coordinate | None = None
    """The mounting height; chosen within the devices' heights when absent."""
    keep_out: list[Area] = []
    """Areas where no beacon may go."""
    candidates: Path | None = None
    """A table of the only points where beacons may go."""
    installed: Path | None = None
    """A table of beacons that stay where they are."""


class MetricsSettings(Section):
    port: Whole | None = Field(None, ge=1, le=65535)
    """Serves `/metrics` and `/healthz`; off when absent."""
    host: str = "127.0.0.1"
    """The address to serve them on."""


class HomeAssistantSettings(Section):
    enabled: bool = False
    """Publish Home Assistant discovery."""
    prefix: Level = "homeassistant"
    """Home Assistant's discovery prefix."""


class TelemetrySettings(Section):
    nodes_per_slot: Whole = Field(500, ge=0)
    """At most this many device topics, and as many beacon topics, are refreshed in a slot."""


class JournalSettings(Section):
    max_mb: Number = Field(64.0, ge=0.1, le=1e6)
    """The oldest slots are dropped to stay within this size."""


class ForeignSource(Section):
    topic: str
    """A topic pattern; `{id}` marks the level that names the device, `+` any other level."""
    id: str | None = None
    """The dotted path of the id in a JSON payload, when the topic does not hold it."""
    value: str | None = None
    """The dotted path of the reading; absent when the payload is a bare number."""
    unit: Literal["J", "V", "mV", "percent"]
    """The reading's unit: `J`, `V`, `mV` or `percent`."""

    @model_validator(mode="after")
    def _workable(self) -> Self:
        levels = self.topic.split("/")
        if not self.topic or levels[0] == "pb":
            raise ValueError("give a topic outside pb/")
        for level in set(levels) - {"", "+", "{id}"}:
            if "{id}" in level or "+" in level or "#" in level:
                raise ValueError("{id} and + must each be a whole level, and # is not allowed")
            check_level(level)
        if levels.count("{id}") + (self.id is not None) != 1:
            raise ValueError("name the device once: by {id} in the topic, or by `id`")
        if self.id is not None and self.value is None:
            raise ValueError("a bare number holds no id; give `value`, or use {id}")
        return self


class LedgerSettings(Section):
    keys: Path | None = None
    """The folder made by `pbctl keys`; turns countersigning and report authentication on."""
    quorum: Number = Field(2 / 3, gt=0.5, le=1)
    """The share of beacons whose signatures make a block final."""


class ZoneSettings(Section):
    beacons: Path
    """Makes this site a zone: the table of all zones' beacons that `pbctl split` writes."""


class Settings(Section):
    version: Whole = SITE_VERSION
    """The format of this file."""
    name: Level
    """The site's name; its topics start with `pb/<name>/`."""
    devices: Path
    """The device table: `id,x,y`, and optionally `z` and any key of `[device]`."""
    beacons: Path
    """The beacon table: `id,x,y`, and optionally `z` and any key of `[beacon]`."""
    speed: Number = Field(1.0, gt=0, le=1e6)
    """Site seconds per real second; above 1 only with emulated nodes."""
    state_dir: Path = Path("state")
    """Where the state and the journal are kept."""

    mqtt: MqttSettings = MqttSettings()
    control: ControlSettings = ControlSettings()
    device: DeviceSettings = DeviceSettings()
    beacon: BeaconSettings = BeaconSettings()
    radio: RadioSettings = RadioSettings()
    harvester: HarvesterSettings = HarvesterSettings()
    exposure: ExposureSettings = ExposureSettings()
    plan: PlanSettings = PlanSettings()
    metrics: MetricsSettings = MetricsSettings()
    home_assistant: HomeAssistantSettings = HomeAssistantSettings()
    telemetry: TelemetrySettings = TelemetrySettings()
    journal: JournalSettings = JournalSettings()
    foreign: list[ForeignSource] = []
    ledger: LedgerSettings = LedgerSettings()
    zone: ZoneSettings | None = None

    @property
    def real_slot_s(self) -> float:
        return self.control.slot_s / self.speed

    @property
    def exposure_limit_w_m2(self) -> float:
        return limit_w_m2(self.exposure.limit, self.radio.frequency_hz)
