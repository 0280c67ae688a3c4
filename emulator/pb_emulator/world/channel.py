"""The real links: the model's gains with shadowing, fading and blocked paths."""

import numpy as np

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.field import Field
from pb_emulator.world.chance import dice
from pb_emulator.world.scenario import Truth

_NEPER_PER_DB = np.log(10) / 10
_MOST_DRAWS = 1_000_003  # on a larger site, far-apart links share a draw


def real_links(truth: Truth, modelled: Field, rows: Ints, slot: int) -> Field:
    """`modelled` holds the links of the site's devices `rows`, with the true beams and walls.

    Shadowing and fading are log-normal factors, drawn per link: shadowing once, and fading anew
    in every slot. Shadowing keeps the median gain, and fading the mean.
    """
    site = truth.site
    radio = truth.scenario.radio
    blocked = [f for f in truth.scenario.faults_in(slot) if f.kind == "link_blocked"]
    if not (radio.shadowing_db or radio.fading_db or blocked):
        return modelled
    draws = min(len(site.devices) * len(site.beacons), _MOST_DRAWS)
    link = (rows[:, None] * len(site.beacons) + modelled.near_source) % draws

    def scatter(purpose: str, when: int, spread_db: float) -> Floats:
        return dice(truth.seed, purpose, when).normal(0, spread_db * _NEPER_PER_DB, draws)[link]

    exponent = scatter("shadowing", 0, radio.shadowing_db)
    if radio.fading_db:
        mean_correction = (radio.fading_db * _NEPER_PER_DB) ** 2 / 2
        exponent += scatter("fading", slot, radio.fading_db) - mean_correction
    gain = modelled.near_gain * np.exp(exponent)
    for fault in blocked:
        device = site.devices.row_of[fault.device or ""]
        beacon = site.beacons.row_of[fault.beacon or ""]
        gain[(rows[:, None] == device) & (modelled.near_source == beacon)] *= fault.size
    return modelled.with_gains(gain)
