"""The columns of device and beacon tables: one for each key of the section, and its spellings."""

from typing import Literal

from pb_controller.files.sources import TEXT_PATHS
from pb_controller.files.tables.columns import Column
from pb_controller.model.settings.beacon import BeaconSettings
from pb_controller.model.settings.device import DeviceSettings
from pb_proto.section import Section

# The keys whose text names a file.
FILE_KEYS = tuple(key for _, key in TEXT_PATHS)

# The keys of release 0.1. Any other is a new column, which is read leniently; see columns.py.
_FIRST_KEYS = (
    *("capacity_j", "sleep_w", "active_w", "activity", "priority", "gauge_noise", "harvester"),
    *("capacitance_f", "cutoff_v", "voltage_table", "speed_m_s"),
    *("max_power_w", "min_power_w", "step_w", "failsafe_w", "mobile"),
)
_MEAN = ("mean", "average", "avg", "typical", "typ")
_STORE = ("battery", "batt", "bat", "cell", "storage", "store")
_HIGHEST = ("max", "maximum", "peak", "rated")

# By key: other headings for it, and the words that may be added to any of them.
_SPELLINGS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "capacity_j": (("battery_j", "storage_j"), (*_STORE, "energy", "usable", "size")),
    "capacity_mah": (("battery_mah", "cell_mah", "mah"), (*_STORE, "nominal", "rated", "size")),
    "nominal_v": (("nominal_voltage_v", "rated_voltage_v", "cell_voltage_v", "vnom"), _STORE),
    "capacitance_f": (
        ("capacitor_f", "cap_f", "supercap_f", "supercapacitor_f", "c_f"),
        (*_STORE, "super", "supercap", "size"),
    ),
    "cutoff_v": (("min_v", "empty_v", "brownout_v", "vmin_v", "vmin", "v_cutoff"), ("voltage",)),
    "full_v": (("max_v", "vmax_v", "vmax", "v_full"), ("voltage", "charge")),
    "draw_w": (
        ("consumption_w", "load_w", "usage_w", *(f"{word}_power_w" for word in _MEAN)),
        (*_MEAN, "power"),
    ),
    "sleep_w": (("idle_w", "standby_w"), ("power", "draw", "consumption", "deep")),
    "active_w": (("awake_w",), ("power", "draw", "consumption")),
    "activity": (("duty", "duty_cycle"), ()),
    "report_interval_s": (("reporting_interval_s", "report_period_s", "report_every_s"), ()),
    "packet_j": (("energy_per_packet_j",), ("energy",)),
    "gain_dbi": (("antenna_dbi", "dbi"), ("antenna", "ant", "peak", "max")),
    "max_power_w": (
        ("max_w", "maximum_w", "pmax_w", "tx_w", "transmit_w", "conducted_w", "output_w", "rf_w"),
        ("power", "tx", "transmit", "rf", "output", *_HIGHEST),
    ),
    "min_power_w": (("min_w", "minimum_w", "pmin_w"), ("power", "tx", "transmit", "rf", "output")),
    "eirp_w": ((), (*_HIGHEST, "power", "tx")),
    # Not "bearing" or "heading": those run clockwise from north.
    "azimuth_deg": (("azimuth", "az_deg", "az"), ("antenna", "beam", "angle")),
    "tilt_deg": (("tilt", "downtilt_deg", "downtilt"), ("antenna", "beam", "angle")),
    "beamwidth_deg": (("beamwidth", "hpbw_deg", "hpbw"), ("antenna", "horizontal", "3db")),
    "pattern": ((), ("antenna", "file")),
    "idle_w": (("standby_w",), ("power", "draw")),
    "failsafe_w": ((), ("power",)),
    "efficiency": ((), ("pa", "amplifier")),
}


def _columns(section: Section, node: str, own_words: tuple[str, ...]) -> tuple[Column, ...]:
    """`own_words` may be added to any key's heading, as in "Sensor draw (uW)"."""
    columns = [
        Column("id", "id", qualifiers=own_words, id_prefix=node[0]),
        Column("x", new_aliases=("east_m",), qualifiers=(*own_words, "gps")),
        Column("y", new_aliases=("north_m",), qualifiers=(*own_words, "gps")),
        Column("z", required=False, qualifiers=own_words),
    ]
    for key, default in section:
        aliases, qualifiers = _SPELLINGS.get(key, ((), ()))
        columns.append(
            Column(
                key,
                _kind_of(default),
                required=False,
                new_aliases=aliases,
                # As `radio.device_gain` and `radio.beacon_gain` are.
                factor_aliases=(f"{node}_gain",) if key == "gain_dbi" else (),
                qualifiers=qualifiers + own_words,
                is_new=key not in _FIRST_KEYS,
            )
        )
    return tuple(columns)


def _kind_of(default: object) -> Literal["flag", "text", "number"]:
    if isinstance(default, bool):
        return "flag"
    return "text" if isinstance(default, str) else "number"


DEVICE_COLUMNS = _columns(DeviceSettings(), "device", ("device", "sensor", "node", "tag", "rx"))
BEACON_COLUMNS = (
    *_columns(BeaconSettings(), "beacon", ("beacon", "transmitter", "tx")),
    # European rules and data sheets state the power against a dipole. It is read into `eirp_w`.
    Column("erp_w", required=False, qualifiers=(*_HIGHEST, "power", "tx"), is_new=True),
)
NEW_KEYS = frozenset(column.name for column in DEVICE_COLUMNS + BEACON_COLUMNS if column.is_new)
