"""What a layout costs, and which way is downhill.

Coverage is incident power over need. Power and coverage enter by their logarithms, so nothing
depends on the site's scale, and a starved device pulls on beacons however far away they are.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.radio import MIN_DISTANCE_M
from pb_controller.planning.patch import PEAK, STEADY, Patch, People, Trials

# Needs swing by about this share as batteries fill and drain, and a beacon with less room than that
# leaves the surge to far ones. At its very limit, that wastes about this share of its power.
_SWING, _WASTE = 0.15, 0.4
# A penalty always leaves a little unmet, so it aims past each goal (in log coverage): by the first
# figure while it is soft, and by the second over its stiffness once that is less.
_OVERSHOOT, _STIFF_OVERSHOOT = 0.006, 3.0
# Rounding positions to millimetres costs up to about this much log coverage.
_ROUNDING = 5e-4
# Headroom and limits are goals to reach; steady coverage only prices the power. So goals are this
# many times stiffer, and more so past this stiffness, where the last tenth of a percent is settled.
_GOAL_STIFFNESS, _FINE_STIFFNESS = 6.0, 200.0
# In a ranking, what missing a goal counts for, in units of one beacon's mean power.
_MISSED_HEADROOM = 50.0
_MISSED_MARGIN = 200.0
_FAINT = 1e-20
LEAST_W = 1e-9
# Beyond this extent single precision cannot resolve squared distances near a beacon.
_SINGLE_PRECISION_M = 100.0


@dataclass(frozen=True, eq=False)
class Aim:
    """What one descent pursues. Each array has a row per trial."""

    log_headroom: Floats  # (trials, 1)
    # The pull of a device fades once it is this far (in log coverage) short; inf for never.
    give_up: Floats  # (trials, 1)

    @staticmethod
    def of(headroom: Floats, give_up: Floats) -> "Aim":
        return Aim(np.log1p(headroom)[:, None], give_up[:, None])


@dataclass(frozen=True, eq=False)
class Verdict:
    cost: Floats  # (trials,): lower is better
    margin: Floats  # (trials, devices), at the peak powers cut back to the limits
    strain: Floats  # (trials, devices): how much each device wants a beacon nearer


class Objective:
    def __init__(self, patch: Patch) -> None:
        self.patch = patch
        compact = abs(patch.devices_m).max() < _SINGLE_PRECISION_M
        self.real: np.dtype[Any] = np.dtype(np.float32 if compact else np.float64)
        devices_m = patch.devices_m
        ones = np.ones((len(devices_m), 1))
        self._moments = np.hstack([devices_m, ones]).astype(self.real)
        # |b - d|^2 = (b, |b|^2, 1) . (-2 d, 1, |d|^2): every distance in one matrix product.
        squared_m2 = np.square(devices_m).sum(axis=1, keepdims=True)
        self._lifted = np.hstack([-2 * devices_m, ones, squared_m2]).T.astype(self.real, order="C")
        self._per_w = (patch.law.at_1m / patch.need_w).astype(self.real)
        self._outside = (patch.outside + _FAINT).astype(self.real)
        self._priority = patch.priority.astype(self.real)
        self._highest_w = np.maximum(patch.max_power_w, LEAST_W).astype(self.real)

    def judge(self, trials: Trials, stiffness: float) -> Verdict:
        patch, power_w = self.patch, trials.power_w
        allowed_w = power_w.copy()
        unsafe = np.zeros(len(trials))
        if patch.budget_w is not None:
            total_w = power_w[:, PEAK].sum(axis=1, keepdims=True)
            allowed_w[:, PEAK] *= np.minimum(patch.budget_w / (total_w + _FAINT), 1.0)
        if patch.people is not None:
            cells = self.hot_cells(trials.position_m)
            share, _, _ = _exposure(patch.people, cells, trials.position_m)
            outside = patch.people.outside[:, cells].transpose(1, 0, 2)
            allowed_w /= np.maximum(allowed_w @ share + outside, 1.0)
            unsafe = np.maximum(patch.failsafe_w @ share - 1, 0.0).sum(axis=1)
        log_coverage = np.log(self._coverage(self._gains(trials.position_m)[0], allowed_w))
        steady, peak = log_coverage[:, STEADY], log_coverage[:, PEAK]
        short = np.maximum(-steady, 0.0) * (peak > 0)
        # Roots, so that a few devices far short cost less than many a little short.
        missed = (
            _MISSED_HEADROOM * np.maximum(np.log1p(patch.headroom) - np.maximum(peak, 0.0), 0.0)
            + _MISSED_MARGIN * np.maximum(np.log1p(patch.margin) + _ROUNDING - peak, 0.0) ** 0.5
            + _MISSED_MARGIN * ((peak < 0) + np.maximum(-peak, 0.0) ** 0.5)
        )
        cost = (
            power_w.shape[2] * np.log(self._paid(power_w[:, STEADY])[0] + _FAINT)
            + stiffness / 2 * np.square(short).sum(axis=1)
            + missed @ patch.priority
            + _MISSED_MARGIN * patch.priority.sum() * (unsafe + (unsafe > 0))
        )
        return Verdict(cost, np.expm1(peak), stiffness * short + np.minimum(missed, 10.0))

    def slopes(
        self, position_m: Floats, power_w: Floats, aim: Aim, stiffness: float, cells: Ints | None
    ) -> tuple[Floats, Floats]:
        """The gradient of the penalised cost by position, and by the logarithm of power."""
        gain, distance_m2 = self._gains(position_m)
        coverage = self._coverage(gain, power_w)
        pull = -np.log(coverage)
        steady, peak = pull[:, STEADY], pull[:, PEAK]
        steady *= peak < 0  # a device that cannot be sustained is not paid for
        peak += aim.log_headroom + min(_OVERSHOOT, _STIFF_OVERSHOOT / stiffness)
        firmer = _GOAL_STIFFNESS * max(stiffness / _FINE_STIFFNESS, 1.0)
        peak *= firmer * self._priority / (1 + np.square(peak / aim.give_up))
        np.maximum(pull, 0.0, out=pull)
        pull *= stiffness * self._per_w
        pull /= coverage

        by_power = -(pull @ gain.transpose(0, 2, 1))
        paid_w, price = self._paid(power_w[:, STEADY])
        by_power[:, STEADY] += power_w.shape[2] * price / paid_w[:, None]
        gain /= distance_m2
        gain *= power_w.transpose(0, 2, 1) @ pull
        moments = (gain.reshape(-1, gain.shape[2]) @ self._moments).reshape(*gain.shape[:2], 4)
        by_position = self.patch.law.exponent * (moments[..., 3:] * position_m - moments[..., :3])

        stiffness *= firmer
        if self.patch.budget_w is not None:
            total_w = power_w[:, PEAK].sum(axis=1, keepdims=True)
            over = np.maximum(np.log(total_w / (self.patch.budget_w + _FAINT)), 0.0)
            by_power[:, PEAK] += stiffness * power_w.shape[2] * over / total_w
        if self.patch.people is not None and cells is not None:
            share, offset_m, distance_m2 = _exposure(self.patch.people, cells, position_m)
            load = power_w @ share + self.patch.people.outside[:, cells].transpose(1, 0, 2)
            push = stiffness * np.maximum(np.log(load) + _OVERSHOOT, 0.0) / load
            by_power += push @ share.transpose(0, 2, 1)
            force = (power_w.transpose(0, 2, 1) @ push) * share / distance_m2
            by_position -= 2 * np.einsum("tbc,atbc->tba", force, offset_m)
        return by_position, by_power * power_w

    def hot_cells(self, position_m: Floats) -> Ints:
        """Density peaks next to beacons, so the cell nearest each one stands for the rest."""
        assert self.patch.people is not None
        cells: Ints = self.patch.people.tree.query(position_m)[1]
        return cells

    def _paid(self, steady_w: Floats) -> tuple[Floats, Floats]:
        """What each trial's steady powers cost with their waste, and its slope by each."""
        cramped = np.maximum(steady_w / self._highest_w - (1 - _SWING), 0.0) / _SWING
        paid_w = steady_w + _WASTE * self._highest_w * cramped * cramped
        return paid_w.sum(axis=1), 1 + 2 * _WASTE / _SWING * cramped

    def _gains(self, position_m: Floats) -> tuple[Floats, Floats]:
        """Gains relative to 1 m, and squared distances: (trials, beacons, devices)."""
        flat_m = position_m.reshape(-1, 3)
        lifted = np.ones((len(flat_m), 5), self.real)
        lifted[:, :3], lifted[:, 3] = flat_m, np.einsum("ba,ba->b", flat_m, flat_m)
        distance_m2 = (lifted @ self._lifted).reshape(*position_m.shape[:2], -1)
        np.maximum(distance_m2, MIN_DISTANCE_M**2, out=distance_m2)
        gain = np.log2(distance_m2)  # a third quicker than `**`
        gain *= -self.patch.law.exponent / 2
        return np.exp2(gain, out=gain), distance_m2

    def _coverage(self, gain: Floats, power_w: Floats) -> Floats:
        result: Floats = (power_w @ gain) * self._per_w + self._outside
        return result


def _exposure(people: People, cells: Ints, position_m: Floats) -> tuple[Floats, Floats, Floats]:
    """Share of the limit per W (trials, beacons, cells); offsets by axis; squared distances."""
    real = position_m.dtype
    centre_m = np.moveaxis(people.centre_m[cells], 2, 0).astype(real, order="C")[:, :, None]
    half_m = np.moveaxis(people.half_extent_m[cells], 2, 0).astype(real, order="C")[:, :, None]
    offset_m = np.ascontiguousarray(np.moveaxis(position_m, 2, 0))[..., None] - centre_m
    offset_m -= np.minimum(np.maximum(offset_m, -half_m), half_m)
    distance_m2 = np.maximum(np.square(offset_m).sum(axis=0), MIN_DISTANCE_M**2)
    return people.law.at_1m / distance_m2, offset_m, distance_m2
