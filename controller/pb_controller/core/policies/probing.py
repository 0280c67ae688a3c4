"""Two ways in which `predictive` varies power in order to learn.

A beacon that is never switched on is never measured. So while a poorly modelled channel is being
learned, it plans each slot with gains drawn at random from what it still thinks
possible (Thompson sampling). Links that may be good get their turn, and known ones are left alone.

Under steady power, a high draw and weak links look alike. So a device that needs much more than the
site says goes without power now and then, which shows its draw alone.

Either way the powers are an ordinary solution within all limits. They fall short only for devices
that would stay above their reserve if they got nothing at all in that slot.
"""

from dataclasses import replace

import numpy as np

from pb_controller.core.charging import can_spare_a_slot
from pb_controller.core.columns import diagonals
from pb_controller.core.demand import Demand
from pb_controller.core.forecast import learned_links
from pb_controller.core.outlook import expected_draw_w
from pb_controller.core.policies.base import Situation
from pb_controller.core.state import ACTIVITY, FACTORS, INCOME, LEARNING_READINGS, model_is_poor
from pb_controller.model.arrays import Floats

_BOLDNESS = 1.25  # times the error: only the power after the learning counts, so learn faster
_EASING_SHARE = 0.25  # of the learning, at its end, in which probing eases off
_DISCOUNT_SD = 1.2  # of the logarithm of a price: enough for a third-best beacon to get its turn
_MOST_LUCK_SD = 2.0

_UNEXPLAINED_NEED = 1.35  # times the modelled power; less is not worth a message to the operator
_KNOWN_DRAW = 0.12  # the relative error at which the draw counts as known
_PAUSE_EVERY_SLOTS = 6  # the slots between make up for it with a fifth more


def probe(situation: Situation) -> tuple[Situation, Floats] | None:
    """The situation with a random draw in place of the belief, and a discount for each beacon.

    None if there is no probing. The discounts vary the mix among beacons that look about as good.
    """
    site = situation.site
    state = situation.state
    belief = state.belief
    left = (1 - belief.lessons / LEARNING_READINGS) * (belief.lessons > 0)
    if not (left > 0).any():
        return None
    boldness = (left / _EASING_SHARE).clip(0.0, 1.0) * can_spare_a_slot(site, state)
    drawn = slice(ACTIVITY, None)
    dice = np.random.default_rng(state.slot)
    try:
        errors = _BOLDNESS * _draw(belief.covariance[:, drawn, drawn], dice)
    except np.linalg.LinAlgError:  # rounding has spoilt a covariance; drift will mend it
        return None
    mean = belief.mean.copy()
    mean[:, drawn] += boldness[:, None] * errors
    mean[:, ACTIVITY] = mean[:, ACTIVITY].clip(0.0, 1.0)

    supply = situation.supply
    links = learned_links(site, mean[:, FACTORS])
    supply = replace(supply, links=links, reach_w=links.at_least(supply.upper_w) + supply.ambient_w)
    # No beacon gets dearer, so every need that was worth meeting still is.
    luck = dice.standard_normal(len(site.beacons)).clip(-_MOST_LUCK_SD, _MOST_LUCK_SD)
    discount = np.exp(_DISCOUNT_SD * boldness.mean() * (luck - _MOST_LUCK_SD))
    state = replace(state, belief=replace(belief, mean=mean))
    return replace(situation, state=state, supply=supply), discount


def with_pauses(situation: Situation, demand: Demand) -> Demand:
    """The same energy, with a gap every few slots, where it is not known why so much is needed."""
    site = situation.site
    state = situation.state
    supply = situation.supply
    draw_w = expected_draw_w(site, state)
    modelled_w = site.links.near_gain.sum(axis=1) * draw_w
    learned_w = supply.links.near_gain.sum(axis=1) * site.devices.mean_draw_w
    unclear = modelled_w > _UNEXPLAINED_NEED * learned_w
    unclear &= state.belief.covariance[:, INCOME, INCOME] > (_KNOWN_DRAW * draw_w) ** 2
    if not unclear.any() or model_is_poor(site) or state.strategy.burst_duty < 1:
        return demand
    between_w = demand.need_w * _PAUSE_EVERY_SLOTS / (_PAUSE_EVERY_SLOTS - 1)
    paused = unclear & can_spare_a_slot(site, state) & (between_w < supply.reach_w / 2)
    varied_w = between_w * (state.slot % _PAUSE_EVERY_SLOTS > 0)
    return replace(demand, need_w=np.where(paused, varied_w, demand.need_w))


def _draw(covariance: Floats, dice: np.random.Generator) -> Floats:
    """One normal vector per device. Columns differ in scale by far, so it goes by correlation."""
    sd = np.sqrt(np.maximum(diagonals(covariance), 0.0))
    scale = np.where(sd > 0, sd, 1.0)
    correlation = covariance / (scale[:, :, None] * scale[:, None, :])
    root = np.linalg.cholesky(correlation + 1e-6 * np.eye(sd.shape[1]))
    normal = dice.standard_normal((*sd.shape, 1))
    errors: Floats = sd * (root @ normal)[:, :, 0]
    return errors
