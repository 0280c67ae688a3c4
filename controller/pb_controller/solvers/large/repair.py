"""From an iterate, which misses many rows by a little, to powers that can be sent."""

import numpy as np

from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.solvers.large.iterate import Point
from pb_controller.solvers.large.model import NEED, Model, Rows
from pb_controller.solvers.large.sketch import Links

# Per pass. A row that is still missed after a few has beacons that fill up, so it asks for more;
# but not against limits, which would only cut it back.
_GENTLE_OVERSHOOTS = (1.02,) * 6
_RISING_OVERSHOOTS = (1.02, 1.02, 1.2, 1.5, 2.0, 3.0, 5.0, 10.0, 30.0, 100.0)
# What a few passes leave of a soft need costs next to nothing.
_SOFT_OVERSHOOTS = (1.02, 1.2, 2.0)
# Of a bound: clears the rounding of a sum.
_CLEARANCE = 1e-9
# A need is mended by its strongest links, unless those have under 1.5 times what it misses left
# to give. Such a row is starved, and uses its wide links, which cost more.
_MENDING_LINKS = 12
_STARVED_BELOW = 1.5
_MOST_STARVED = 1000
# Of a row's margin: it is mended when less than the first is left, and then up to the second.
_MARGIN_THAT_SUFFICES = 1 / 8
_MARGIN_AIMED_AT = 1 / 4


def repair(model: Model, point: Point, margins: list[Floats]) -> tuple[Floats, Floats]:
    """Powers with missed rows mended by the beacons around them, and what needs may then get."""
    needs = model.needs
    power_w = point.power_w
    # Without limits a need is mended whenever it pays; with them, not once it has been given up.
    wanted = [(point.multipliers[0] < needs.price) | (not model.limits)]
    wanted += [rows.must_hold for rows in model.limits]
    soft = not model.limits and not needs.must_hold.any()
    overshoots: tuple[float, ...] = _GENTLE_OVERSHOOTS
    if not model.limits:
        overshoots = _SOFT_OVERSHOOTS if soft else _RISING_OVERSHOOTS

    # Distant beacons are seldom worth raising for a soft need.
    starved = np.zeros(0, dtype=np.int64) if soft else _starved(model, point, wanted[0])
    wanted[0][starved] = False
    wide = needs.sketch.wide_links(starved)
    for overshoot in overshoots:
        missed = needs.missed(point.received[0])[starved] - wide.apply(power_w - point.power_w)
        asked = overshoot * (missed + _MARGIN_AIMED_AT * margins[0][starved])
        if not (asked > 0).any():
            break
        power_w = _mend(model, needs, starved, wide, asked, power_w)

    def predicted(number: int) -> Floats:
        change = model.groups[number].sketch.whole.apply(power_w - point.power_w)
        return point.received[number] + change

    for overshoot in overshoots:
        before_w = power_w
        for number, rows in enumerate(model.groups):
            missed = rows.missed(predicted(number))
            margin = margins[number]
            picked = np.flatnonzero(wanted[number] & (missed > -_MARGIN_THAT_SUFFICES * margin))
            asked = overshoot * (missed + _MARGIN_AIMED_AT * margin)[picked]
            # A budget is one row over all beacons, and no few of them should bear its cut.
            links = rows.sketch.near_links(picked, _MENDING_LINKS if rows is needs else None)
            power_w = _mend(model, rows, picked, links, asked, power_w)
        if np.array_equal(power_w, before_w):
            break
    received = predicted(0)
    received[starved] = point.received[0][starved] + wide.apply(power_w - point.power_w)
    return power_w, received


def meet_hard_needs(model: Model, power_w: Floats, received: Floats) -> tuple[Floats, Floats]:
    """Move all powers toward full, where every need is met, as far as the hard ones ask."""
    needs = model.needs
    missed = needs.missed(received)
    short = needs.must_hold & (missed > 0)
    if not short.any():
        return power_w, received
    asked = missed[short] + _CLEARANCE * needs.bound[short]
    share = float((asked / np.maximum(1 - received[short], asked)).max())
    received = received + share * (1 - received)
    received[short] = np.maximum(received[short], needs.bound[short])
    return np.minimum(power_w + share * (model.upper_w - power_w), model.upper_w), received


def _starved(model: Model, point: Point, wanted: Flags) -> Ints:
    """The missed needs whose near beacons have little left to give, the dearest first."""
    needs = model.needs
    missed = needs.missed(point.received[0])
    rows = np.flatnonzero(wanted & (missed > 0))
    near_room = needs.sketch.near_links(rows, _MENDING_LINKS).apply(model.upper_w - point.power_w)
    rows = rows[near_room < _STARVED_BELOW * missed[rows]]
    return rows[np.argsort(-point.multipliers[0][rows], kind="stable")[:_MOST_STARVED]]


def _mend(
    model: Model, rows: Rows, picked: Ints, links: Links, missed: Floats, power_w: Floats
) -> Floats:
    """Share what each row misses among its beacons, by gain times room to move.

    A beacon makes the largest change that any row asks of it. A need is mended only if that costs
    less than its price.
    """
    room_w = model.upper_w - power_w if rows.sign == NEED else power_w - model.lower_w
    portion = links.gain * room_w[links.source]
    effect = np.vecdot(portion, links.gain)
    usable = (effect > 0) & (missed > 0)
    if rows.sign == NEED:
        usable &= rows.price[picked] * effect > np.vecdot(portion, model.cost[links.source])
    asked = missed + _CLEARANCE * rows.bound[picked]
    portion *= (asked / np.where(usable, effect, np.inf))[:, None]
    change_w = np.zeros(len(power_w))
    np.maximum.at(change_w, links.source.ravel(), portion.ravel())
    return np.clip(power_w + rows.sign * change_w, model.lower_w, model.upper_w)
