"""Radio rules as caps on beacons. An engineering aid, and never a claim of compliance.

Only power, band and duty are modelled. The rules also demand things that no setpoint can give,
such as frequency hopping and certified equipment. docs/safety.md says how sure each figure is.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pb_controller.model.arrays import Floats
from pb_controller.model.beacons import Beacons
from pb_controller.model.radio import DIPOLE_GAIN
from pb_controller.model.settings.rules import Caps, RulesName
from pb_controller.model.waveform import Levels
from pb_proto.errors import InputError

if TYPE_CHECKING:
    from pb_controller.model.site import Site

_EIRP_36_DBM_W = 10**3.6 / 1000
_NO_CAPS = Caps()
# So that an on/off beacon rated at exactly the cap is not switched off by a rounding error.
_CLOSE_ENOUGH = 1 + 1e-12

# Each set of rules, band by band.
NAMED: dict[RulesName, tuple[Caps, ...]] = {
    "fcc-15.247": tuple(
        Caps(max_conducted_w=1.0, max_eirp_w=_EIRP_36_DBM_W, band_hz=band_hz)
        for band_hz in ((902e6, 928e6), (2400e6, 2483.5e6), (5725e6, 5850e6))
    ),
    "en-302-208": (
        # At most 4 s on and then 100 ms off. Duties go in steps of 2%, hence 3.84 s and 160 ms.
        Caps(max_eirp_w=2 * DIPOLE_GAIN, band_hz=(865e6, 868e6), max_duty=0.96, period_s=4.0),
        Caps(max_eirp_w=4 * DIPOLE_GAIN, band_hz=(915e6, 921e6), max_duty=0.96, period_s=4.0),
    ),
    "en-300-440": (Caps(max_eirp_w=0.5, band_hz=(2446e6, 2454e6)),),
    # 15% of any 200 ms, which is 14% in steps of 2%.
    "en-300-440-indoor": (
        Caps(max_eirp_w=4.0, band_hz=(2446e6, 2454e6), max_duty=0.14, period_s=0.2),
    ),
    # The band of stations for wireless power on premises.
    "japan-920": (
        Caps(max_conducted_w=1.0, max_eirp_w=_EIRP_36_DBM_W, band_hz=(916.7e6, 920.9e6)),
    ),
}


def caps_at(rules: RulesName | Caps | None, frequency_hz: float) -> Caps:
    """The caps at this carrier. Raises ValueError if the rules allow none there."""
    if rules is None:
        return _NO_CAPS
    bands = (rules,) if isinstance(rules, Caps) else NAMED[rules]
    for caps in bands:
        if caps.band_hz is None or caps.band_hz[0] <= frequency_hz <= caps.band_hz[1]:
            return caps
    spans = [caps.band_hz for caps in bands if caps.band_hz is not None]
    allowed = ", ".join(f"{low / 1e6:g} to {high / 1e6:g}" for low, high in spans)
    raise ValueError(f"frequency_hz is {frequency_hz / 1e6:g} MHz; the rules allow {allowed} MHz")


def highest_w(caps: Caps, antenna_gain: Floats) -> Floats:
    """The highest conducted power that `caps` allow into each antenna; gains are factors."""
    return np.minimum(
        caps.max_conducted_w or np.inf, (caps.max_eirp_w or np.inf) / antenna_gain * _CLOSE_ENOUGH
    )


def capped(beacons: Beacons, antenna_gain: Floats, caps: Caps) -> Beacons:
    """These beacons with no higher level and no longer duty than `caps` allow."""
    if caps is _NO_CAPS:
        return beacons
    allowed_w = highest_w(caps, antenna_gain)
    within = beacons.max_power_w <= allowed_w
    max_power_w = np.where(within, beacons.max_power_w, Levels.of(beacons).below_w(allowed_w))
    rests_s = beacons.min_on_s + beacons.min_off_s
    for faulty, cause in (
        (~within & (max_power_w == 0), "has no level as low as that"),
        (beacons.failsafe_w > max_power_w, "has a higher failsafe_w"),
        (
            (beacons.failsafe_w > 0) & (caps.max_duty < 1),
            "would keep its failsafe_w on all the time",
        ),
        (rests_s > (caps.period_s or np.inf), f"cannot switch within {caps.period_s} s"),
    ):
        for row in np.flatnonzero(faulty):
            raise InputError(
                f"radio.rules allow beacon {beacons.ids[row]} {allowed_w[row]:.3g} W into its "
                f"antenna for {caps.max_duty:.0%} of the time, and it {cause}"
            )
    max_duty = np.minimum(beacons.max_duty, caps.max_duty)
    return replace(beacons, max_power_w=max_power_w, max_duty=max_duty)


def rules_warnings(site: "Site") -> Iterator[str]:
    """Without `radio.rules`, say when beacons are beyond all the named rules."""
    radio = site.settings.radio
    if radio.rules is not None or not len(site.beacons):
        return
    allowed_w = np.zeros(len(site.beacons))
    names = []
    for name, bands in NAMED.items():
        for caps in bands:
            if (
                caps.band_hz is not None
                and caps.band_hz[0] <= radio.frequency_hz <= caps.band_hz[1]
            ):
                allowed_w = np.maximum(allowed_w, highest_w(caps, site.antennas.gain))
                names.append(name)
    if not names:
        yield (
            f"{radio.frequency_hz / 1e6:g} MHz is outside the bands of the usual radio rules "
            f"({', '.join(NAMED)}). Set radio.rules to your licence's numbers to cap the beacons."
        )
    elif (beyond := site.beacons.max_power_w > allowed_w).any():
        row = int((site.beacons.max_power_w / allowed_w).argmax())
        yield (
            f"{beyond.sum():,} of {len(beyond):,} beacons can go beyond the usual radio rules "
            f"({', '.join(names)}): {site.beacons.ids[row]} reaches {site.eirp_w[row]:.3g} W EIRP, "
            f"{site.beacons.max_power_w[row] / allowed_w[row]:.2g} times what they allow. Nothing "
            "is capped unless you set radio.rules."
        )
