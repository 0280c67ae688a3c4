"""Whole-body power density limits. An engineering estimate, never a claim of compliance."""

from typing import Literal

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
