"""Try other mixes of beacons while a poorly modelled channel is being learned.

A beacon that is never switched on is never measured. So for a few slots at a time, `predictive`
plans with gains drawn at random from what it still thinks possible, and not with their means
(Thompson sampling). Links that may be good get their turn, and well-known ones are not disturbed.

A probe is an ordinary solution within all limits. It is wrong only about devices that would stay
above their reserve if they got nothing at all in that slot.
"""

from dataclasses import replace

import numpy as np

from pb_controller.core.charging import can_spare_a_slot
from pb_controller.core.forecast import learned_links
from pb_controller.core.link_prior import LEARNING_READINGS
from pb_controller.core.policies.base import Situation
from pb_controller.core.state import ACTIVITY, FACTORS
from pb_controller.model.arrays import Floats

_BOLDNESS = 1.5  # times the error: only the power after the learning counts, so learn faster
_EASING_SHARE = 0.25  # of the learning, at its end, in which probing eases off
_HOLD_SLOTS = 5  # so that beacons do not jump about in every slot


def probe(situation: Situation) -> Situation | None:
    """The situation with a random draw in place of the belief; None if there is no probing."""
    site = situation.site
    state = situation.state
    belief = state.belief
    left = (1 - belief.lessons / LEARNING_READINGS) * (belief.lessons > 0)
    if not (left > 0).any():
        return None
    boldness = _BOLDNESS * (left / _EASING_SHARE).clip(0.0, 1.0) * can_spare_a_slot(site, state)
    drawn = slice(ACTIVITY, None)
    try:
        errors = _draw(belief.covariance[:, drawn, drawn], state.slot // _HOLD_SLOTS)
    except np.linalg.LinAlgError:  # rounding has spoilt a covariance; drift will mend it
        return None
    mean = belief.mean.copy()
    mean[:, drawn] += boldness[:, None] * errors
    mean[:, ACTIVITY] = mean[:, ACTIVITY].clip(0.0, 1.0)

    supply = situation.supply
    links = learned_links(site, mean[:, FACTORS])
    supply = replace(supply, links=links, reach_w=links.at_least(supply.upper_w) + supply.ambient_w)
    return replace(
        situation, state=replace(state, belief=replace(belief, mean=mean)), supply=supply
    )


def _draw(covariance: Floats, seed: int) -> Floats:
    """One normal vector per device. Columns differ in scale by far, so it goes by correlation."""
    sd = np.sqrt(np.maximum(np.einsum("dii->di", covariance), 0.0))
    scale = np.where(sd > 0, sd, 1.0)
    correlation = covariance / (scale[:, :, None] * scale[:, None, :])
    root = np.linalg.cholesky(correlation + 1e-6 * np.eye(sd.shape[1]))
    normal = np.random.default_rng(seed).standard_normal((*sd.shape, 1))
    errors: Floats = sd * (root @ normal)[:, :, 0]
    return errors
