"""Whole-body power density limits. An engineering estimate, never a claim of compliance."""

import math
from typing import Literal

from pb_controller.model.arrays import Floats

NamedLimit = Literal["fcc-public", "fcc-occupational", "icnirp-public", "icnirp-occupational"]


def limit_w_m2(limit: NamedLimit | float, frequency_hz: float) -> float:
    """With f in MHz: FCC 1.1310 gives f/150 from 300 MHz, ICNIRP 2020 f/200 from 400 MHz.

    Both level off at 10 W/m2 above, and at 2 W/m2 below. Occupational limits are five times those.
    """
    if not isinstance(limit, str):
        return limit
    body, _, audience = limit.partition("-")
    public_w_m2 = min(max(frequency_hz / 1e6 / (150 if body == "fcc" else 200), 2.0), 10.0)
    return public_w_m2 * (5 if audience == "occupational" else 1)


def keep_out_m(eirp_w: Floats, limit_w_m2: float) -> Floats:
    """How far from a lone beacon the density falls to the limit: `sqrt(EIRP / (4 pi limit))`."""
    return (eirp_w / (4 * math.pi * limit_w_m2)) ** 0.5
