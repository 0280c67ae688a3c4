"""The last word on every setpoint. It trusts nothing that came before it.

What leaves here is finite, a level the beacon can set, within the budget, and within the exposure
limit for any mix of beacons that take the new setpoint, keep an older one, or fall to failsafe.
Exposure is judged at the level, as if the duty were 1.
"""

import numpy as np

from pb_controller.model.arrays import Floats
from pb_controller.model.site import Site
from pb_controller.model.waveform import DUTY_STEPS, Waveform, level_below_w


def guard(site: Site, wanted: Waveform, standing_w: Floats) -> Waveform:
    beacons, budget_w = site.beacons, site.settings.control.budget_w
    sane = np.isfinite(wanted.level_w) & (wanted.level_w > 0) & (wanted.duty > 0)
    level_w = np.where(sane, np.minimum(wanted.level_w, beacons.max_power_w), 0.0)
    duty = np.where(sane, np.minimum(wanted.duty, 1.0), 1.0)
    # The second pass holds even where a disobedient beacon has put `standing_w` over the limit.
    for others_w in (standing_w, beacons.failsafe_w):
        level_w = within_exposure_w(site, level_w, others_w)
    if budget_w is not None and (total_w := float(level_w @ duty)) > budget_w:
        share = budget_w / total_w * (1 - 1e-12)
        switched = (beacons.step_w > 0) | (level_w * share < beacons.min_power_w)
        duty = np.where(switched, np.floor(duty * share * DUTY_STEPS) / DUTY_STEPS, duty)
        level_w = np.where(switched, level_w * (duty > 0), level_w * share)
    if site.coarse:
        level_w = level_below_w(level_w, beacons.min_power_w, beacons.step_w, beacons.max_power_w)
    return Waveform(level_w, np.where(level_w > 0, duty, 1.0))


def within_exposure_w(site: Site, level_w: Floats, standing_w: Floats) -> Floats:
    """Cut back what each beacon adds to its standing power until no occupied cell is over."""
    exposure, limit_w_m2 = site.exposure, site.settings.exposure_limit_w_m2 * (1 - 1e-9)
    if exposure is None:
        return level_w
    rise_w = np.maximum(level_w - standing_w, 0.0)
    room_w_m2 = np.maximum(limit_w_m2 - exposure.at_most(standing_w), 0.0)

    def fitting_share() -> Floats:
        return np.minimum(room_w_m2 / (exposure.at_most(rise_w) + 1e-300), 1.0)

    # First the beacons nearest to each cell that is over; then, if that is not enough, all.
    for nearest in (1, 4, exposure.near_source.shape[1]):
        share = fitting_share()
        over = share < 1
        if not over.any():
            break
        sources = exposure.near_source[over, :nearest]
        cut = np.ones(len(level_w))
        np.minimum.at(cut, sources, np.broadcast_to(share[over, None], sources.shape))
        rise_w = rise_w * cut
    return np.minimum(level_w, standing_w + rise_w * float(fitting_share().min()))
