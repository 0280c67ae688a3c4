"""The units that a heading or a cell may name, and conversion to the unit of a column."""

import math
import re
import unicodedata
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from pb_controller.model.arrays import Floats
from pb_controller.model.radio import DIPOLE_GAIN


@dataclass(frozen=True)
class Unit:
    quantity: str
    size: Fraction = Fraction(1)
    in_decibels: bool = False

    def convert(self, values: Floats, target: "Unit") -> Floats:
        """Not finite where there is no such value, as for 0 W in dBm."""
        if self == target:
            return values
        ratio = self.size / target.size
        with np.errstate(all="ignore"):
            linear = 10 ** (values / 10) if self.in_decibels else values
            scaled = linear * ratio.numerator / ratio.denominator
            return 10 * np.log10(scaled) if target.in_decibels else scaled


# Letter case is ignored, so "m" is milli everywhere except in MHz.
_SIZES = {
    "length": {
        "m meter meters metre metres": "1",
        "mm millimeter millimeters millimetre millimetres": "1e-3",
        "cm centimeter centimeters centimetre centimetres": "1e-2",
        "dm": "0.1",
        "km kilometer kilometers kilometre kilometres": "1e3",
        "in inch inches": "0.0254",
        "ft foot feet": "0.3048",
        "yd yard yards": "0.9144",
    },
    "energy": {
        "j joule joules": "1",
        "uj": "1e-6",
        "mj": "1e-3",
        "kj": "1e3",
        "uwh": "3.6e-3",
        "mwh": "3.6",
        "wh": "3600",
        "kwh": "3.6e6",
    },
    "power": {"w watt watts": "1", "pw": "1e-12", "nw": "1e-9", "uw": "1e-6", "mw": "1e-3"},
    "voltage": {"v volt volts": "1", "mv": "1e-3"},
    "capacitance": {"f farad farads": "1", "uf": "1e-6", "mf": "1e-3"},
    "frequency": {"hz": "1", "khz": "1e3", "mhz": "1e6", "ghz": "1e9"},
    "time": {"s sec seconds": "1", "ms": "1e-3", "min minutes": "60", "h hr hours": "3600"},
    "speed": {"m_s mps": "1", "cm_s": "1e-2", "mm_s": "1e-3", "km_h kmh": "5/18"},
    "share": {"share fraction ratio 0_1": "1", "% percent pct": "1e-2"},
    "angle": {"° deg degree degrees": "1", "rad radian radians": str(math.degrees(1))},
    "charge": {"mah": "1", "uah": "1e-3", "ah": "1e3"},
    "gain": {"linear factor": "1"},
    # Known only so that they are refused, and not taken for the name of an extra column.
    "other": {"px pixel pixels um mi miles kw ma ua nj nf pf mph": "1"},
}
UNITS = {
    name: Unit(quantity, Fraction(size))
    for quantity, sizes in _SIZES.items()
    for names, size in sizes.items()
    for name in names.split()
} | {
    "dbm": Unit("power", Fraction("1e-3"), in_decibels=True),
    "dbw": Unit("power", in_decibels=True),
    "db": Unit("gain", in_decibels=True),
    "dbi": Unit("gain", in_decibels=True),
    "dbic": Unit("gain", in_decibels=True),
    "dbd": Unit("gain", Fraction(DIPOLE_GAIN), in_decibels=True),
}


def words_of(text: str) -> list[str]:
    """`Sleep (µW)` gives `sleep`, `uw`."""
    plain = unicodedata.normalize("NFKC", text).casefold().replace("\u03bc", "u")
    return re.findall("[%°\udc80-\udcff]|[^\\W_]+", plain)


def unit_named(text: str) -> Unit | None:
    return UNITS.get("_".join(words_of(text)))


def split_unit(name: str) -> tuple[str, Unit]:
    """One of our own column names as its stem and unit: `max_power_w` is `maxpower` in W."""
    words = words_of(name)
    if re.fullmatch(r"[xyz]\d?", words[-1]):
        return "".join(words), UNITS["m"]
    for cut in range(1, len(words)):
        if unit := UNITS.get("_".join(words[cut:])):
            return "".join(words[:cut]), unit
    return "".join(words), UNITS["share"]
