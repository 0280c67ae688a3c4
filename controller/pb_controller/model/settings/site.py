"""The top level of a site file, and its sections."""

from pathlib import Path

from pydantic import (
    Field,
)

from pb_controller.model.exposure import limit_w_m2
from pb_controller.model.settings.beacon import BeaconSettings
from pb_controller.model.settings.control import ControlSettings
from pb_controller.model.settings.device import DeviceSettings, HarvesterSettings
from pb_controller.model.settings.exposure import ExposureSettings
from pb_controller.model.settings.foreign import ForeignSource
from pb_controller.model.settings.monitoring import (
    HomeAssistantSettings,
    MetricsSettings,
    TelemetrySettings,
)
from pb_controller.model.settings.places import TableSettings
from pb_controller.model.settings.plan import PlanSettings
from pb_controller.model.settings.radio import RadioSettings
from pb_controller.model.settings.storage import HistorySettings, JournalSettings, LedgerSettings
from pb_proto.mqtt.settings import MqttSettings
from pb_proto.section import Level, Number, Section, Whole

SITE_VERSION = 1


class ZoneSettings(Section):
    beacons: Path
    """The table of every zone's beacons. `pbctl split` writes it, and sets this key."""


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
    """How many times faster than real time the site's clock runs; 1 unless nodes are emulated."""
    state_dir: Path = Path("state")
    """Where the state and the journal are kept."""

    tables: TableSettings = TableSettings()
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
    history: HistorySettings = HistorySettings()
    foreign: list[ForeignSource] = []
    ledger: LedgerSettings = LedgerSettings()
    zone: ZoneSettings | None = None

    @property
    def real_slot_s(self) -> float:
        return self.control.slot_s / self.speed

    @property
    def exposure_limit_w_m2(self) -> float:
        return limit_w_m2(self.exposure.limit, self.radio.frequency_hz)
