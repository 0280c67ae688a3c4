"""Spending the least supply power, where beacons draw `idle_w + power / efficiency` while on.

A beacon pays its idle draw for as long as it is on. So it gives its mean power most cheaply at a
high level for a short time, and at its highest level the cost is linear in that mean power. The
usual linear program therefore still applies, with a price for each beacon. What limits the level
is the harvesters: a device near a beacon saturates, and then needs a longer time, not more power.
"""

from collections.abc import Callable

import numpy as np

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.beacons import Beacons
from pb_controller.model.field import Field
from pb_controller.model.site import Site
from pb_controller.model.waveform import Levels, Waveform

# The duties that are compared, each about 0.7 of the one before.
_DUTIES = np.array([1.0, 0.7, 0.5, 0.36, 0.26, 0.18, 0.12, 0.08, 0.06, 0.04, 0.02])[:, None]
# The solvers stay accurate while prices are within this ratio.
_HIGHEST_COST = 100.0
# A device's main beacon is sought among this many of its links.
_MAIN_LINKS = 8
_TINY_W = 1e-30


def has_supply_model(beacons: Beacons) -> bool:
    """Whether the site says what its beacons draw from the mains."""
    return bool(beacons.idle_w.any() or (beacons.efficiency < 1).any())


def cost_per_w(beacons: Beacons, highest_w: Floats) -> Floats | None:
    """Supply power per radiated watt at these levels, over the cheapest. None if all are alike."""
    usable = highest_w > 0
    if not (has_supply_model(beacons) and usable.any()):
        return None
    cost = beacons.idle_w / np.maximum(highest_w, _TINY_W) + 1 / beacons.efficiency
    cost = np.where(usable, np.minimum(cost / cost[usable].min(), _HIGHEST_COST), 1.0)
    return None if cost.max() == 1 else cost


def cheapest_waveform(
    site: Site,
    links: Field,
    mean_w: Floats,
    wanted_w: Floats,
    allowed_w: Callable[[Floats], Floats],
) -> Waveform:
    """Levels and duties that give at least these mean powers, at the least supply power.

    `wanted_w` is the DC power that each device should get from them. `allowed_w` cuts levels down
    to what the hardware and the exposure limit allow.
    """
    beacons = site.beacons
    levels = Levels.of(beacons)
    slot_s = site.settings.control.slot_s
    highest_w = np.maximum(allowed_w(np.where(mean_w > 0, beacons.max_power_w, 0.0)), mean_w)
    level_w = np.minimum(mean_w / _DUTIES, highest_w)  # (duties, beacons)
    boost = level_w / np.maximum(mean_w, _TINY_W)

    # For each level, the duty at which the beacon's neediest device gets what it should.
    main = _main_beacon(links, mean_w)
    while_on_w = site.harvesters.output_w(boost[:, main] * links.apply(mean_w))
    device_duty = wanted_w / np.maximum(while_on_w, _TINY_W)
    duty = np.zeros(level_w.shape)
    np.maximum.at(duty.T, main, device_duty.T)
    duty = np.where(duty > 0, duty, 1 / np.maximum(boost, 1.0))

    # Of equally cheap levels take the lowest, so that a beacon without idle draw stays steady.
    cost_w = beacons.supply_w(level_w, duty)
    best = np.where(beacons.idle_w > 0, cost_w.argmin(axis=0), 0)[None]
    chosen_w = np.take_along_axis(level_w, best, 0)[0]
    mean_w = np.maximum(mean_w, chosen_w * np.take_along_axis(duty, best, 0)[0].clip(max=1.0))

    # Duties come in steps. A longer one than needed is made up for by a lower level.
    stepped = levels.with_mean(chosen_w, mean_w, slot_s).duty
    needed_w = levels.above_w(mean_w / stepped)
    usable_w = levels.below_w(allowed_w(needed_w))
    return levels.with_mean(usable_w, mean_w, slot_s)


def _main_beacon(links: Field, power_w: Floats) -> Ints:
    """The beacon from which each device gets the most."""
    sources = links.near_source[:, :_MAIN_LINKS]
    strongest = (links.near_gain[:, :_MAIN_LINKS] * power_w[sources]).argmax(axis=1)
    main: Ints = sources[np.arange(len(sources)), strongest]
    return main
