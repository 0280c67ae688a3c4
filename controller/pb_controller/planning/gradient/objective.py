"""The cost of a trial placement, and its gradient.

A device's coverage is its incident power over its need, so 1 is just enough. The cost is

    beacons * log(summed steady power) + penalties on log(coverage), exposure and the budget

With logarithms nothing depends on the site's scale, and a starved device attracts beacons however
far away they are. One unit of cost is about one beacon's mean power. A penalty's weight is called
its stiffness; a descent raises it step by step.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.radio import MIN_DISTANCE_M
from pb_controller.planning.gradient.patch import PEAK, STEADY, OccupiedCells, Patch, Trials

# A beacon near its limit cannot cover a peak in demand. Distant beacons must then cover it, at much
# higher power. Demand varies by about `_DEMAND_SWING`, so a surcharge starts that far below the
# limit. It grows to `_SURCHARGE` of the beacon's power at the limit.
_DEMAND_SWING = 0.15
_SURCHARGE = 0.4
# A quadratic penalty leaves each goal slightly unmet, so goals are raised by this much log
# coverage. A stiff penalty leaves less, and needs only `_STIFF_OVERSHOOT / stiffness`.
_OVERSHOOT = 0.006
_STIFF_OVERSHOOT = 3.0
# Rounding positions to millimetres costs up to about this much log coverage.
_ROUNDING = 5e-4
# Headroom and limits must be met, whereas steady coverage only determines the power. So their
# penalties are this many times stiffer.
_GOAL_STIFFNESS = 6.0
# Above this stiffness that factor grows too, which settles the last tenth of a percent.
_FINE_STIFFNESS = 200.0
# The cost of missing a goal. Both are far above any saving in power, so goals rank first.
_MISSED_HEADROOM = 50.0
_MISSED_MARGIN = 200.0
# One hopeless device must not attract every relocated beacon.
_LARGEST_SHORTFALL = 10.0
# Keeps logarithms and quotients finite.
TINY = 1e-20
LEAST_W = 1e-9
# Keeps the gradient finite for a beacon inside an occupied cell. Far less than any clearance.
NEAREST_PERSON_M = 0.01
# Beyond this extent single precision cannot resolve squared distances near a beacon.
_SINGLE_PRECISION_M = 100.0


@dataclass(frozen=True, eq=False)
class Goal:
    """What one descent pursues. Each array has a row per trial."""

    log_headroom: Floats  # (trials, 1)
    # A device stops attracting beacons once it lacks this much log coverage; inf for never.
    give_up: Floats  # (trials, 1)

    @staticmethod
    def of(headroom: Floats, give_up: Floats) -> "Goal":
        return Goal(np.log1p(headroom)[:, None], give_up[:, None])


@dataclass(frozen=True, eq=False)
class Evaluation:
    cost: Floats  # (trials,): lower is better
    margin: Floats  # (trials, devices), at the peak powers cut back to the limits
    shortfall: Floats  # (trials, devices): how much a nearer beacon would help each device


class Descendable(ABC):
    """What a descent needs of the cost. Subclasses differ in which links they work out."""

    def __init__(self, patch: Patch, single_precision_m: float) -> None:
        self.patch = patch
        # The unit of a descent's strides: one for all beacons, or (beacons, 1).
        self.spacing_m: float | Floats = patch.spacing_m
        compact = abs(patch.devices_m).max() < single_precision_m
        self.dtype: np.dtype[Any] = np.dtype(np.float32 if compact else np.float64)
        self._coverage_per_w = (patch.law.at_1m / patch.need_w).astype(self.dtype)  # at 1 m
        self._priority = patch.priority.astype(self.dtype)
        self._highest_w = np.maximum(patch.max_power_w, LEAST_W).astype(self.dtype)

    def gradient(
        self, position_m: Floats, power_w: Floats, goal: Goal, stiffness: float, cells: Ints | None
    ) -> tuple[Floats, Floats]:
        """The gradient of the penalised cost by position, and by the logarithm of power.

        Arrays are changed in place, as this is where planning spends its time.
        """
        patch = self.patch
        beacons = power_w.shape[2]
        goal_factor = _GOAL_STIFFNESS * max(stiffness / _FINE_STIFFNESS, 1.0)
        by_position, by_power = self._coverage_gradient(
            position_m, power_w, lambda coverage: self._pull(coverage, goal, stiffness, goal_factor)
        )
        charged_w, price = self._with_surcharge(power_w[:, STEADY])
        by_power[:, STEADY] += beacons * price / charged_w[:, None]

        stiffness *= goal_factor
        if patch.budget_w is not None:
            total_w = power_w[:, PEAK].sum(axis=1, keepdims=True)
            over = np.maximum(np.log(total_w / (patch.budget_w + TINY)), 0.0)
            by_power[:, PEAK] += stiffness * beacons * over / total_w
        if cells is not None:

            def push(load: Floats) -> Floats:
                result: Floats = stiffness * np.maximum(np.log(load) + _OVERSHOOT, 0.0) / load
                return result

            slopes = self._exposure_gradient(position_m, power_w, cells, push)
            by_position += slopes[0]
            by_power += slopes[1]
        return by_position, by_power * power_w

    def nearest_cells(self, position_m: Floats) -> Ints:
        """Power density peaks next to beacons, so only the cell nearest each one is checked."""
        assert self.patch.people is not None
        cells: Ints = self.patch.people.tree.query(position_m)[1]
        return cells

    @abstractmethod
    def _coverage_gradient(
        self, position_m: Floats, power_w: Floats, pull_at: Callable[[Floats], Floats]
    ) -> tuple[Floats, Floats]:
        """Of the penalties on coverage, by position and by power. `pull_at` is as `_pull`."""

    @abstractmethod
    def _exposure_gradient(
        self, position_m: Floats, power_w: Floats, cells: Ints, push_at: Callable[[Floats], Floats]
    ) -> tuple[Floats, Floats]:
        """The same for exposure. `push_at` is how fast the penalty rises with each cell's load."""

    def _pull(self, coverage: Floats, goal: Goal, stiffness: float, goal_factor: float) -> Floats:
        """How fast the penalty falls with power times gain: (trials, steady and peak, devices)."""
        pull = -np.log(coverage)
        steady = pull[:, STEADY]
        peak = pull[:, PEAK]
        steady *= peak < 0  # no steady power is spent on a device that cannot be sustained
        peak += goal.log_headroom + min(_OVERSHOOT, _STIFF_OVERSHOOT / stiffness)
        peak *= goal_factor * self._priority / (1 + np.square(peak / goal.give_up))
        np.maximum(pull, 0.0, out=pull)
        pull *= stiffness * self._coverage_per_w
        pull /= coverage
        return pull

    def _with_surcharge(self, steady_w: Floats) -> tuple[Floats, Floats]:
        """Each trial's summed power with the surcharge, and its derivative by each power."""
        used = np.maximum(steady_w / self._highest_w - (1 - _DEMAND_SWING), 0.0) / _DEMAND_SWING
        charged_w = steady_w + _SURCHARGE * self._highest_w * used * used
        return charged_w.sum(axis=1), 1 + 2 * _SURCHARGE / _DEMAND_SWING * used


class Objective(Descendable):
    """Every link of a patch, for many trials at once."""

    def __init__(self, patch: Patch) -> None:
        super().__init__(patch, _SINGLE_PRECISION_M)
        devices_m = patch.devices_m
        ones = np.ones((len(devices_m), 1))
        # Weights times this matrix give the weighted sum of positions, and the sum of weights.
        self._moments = np.hstack([devices_m, ones]).astype(self.dtype)
        # |b - d|^2 = (b, |b|^2, 1) . (-2 d, 1, |d|^2): every distance in one matrix product.
        squared_m2 = np.square(devices_m).sum(axis=1, keepdims=True)
        device_terms = np.hstack([-2 * devices_m, ones, squared_m2])
        self._device_terms = device_terms.T.astype(self.dtype, order="C")
        self._outside = (patch.outside + TINY).astype(self.dtype)

    def evaluate(self, trials: Trials, stiffness: float) -> Evaluation:
        """The cost by which trials are ranked. Unlike a descent's, it has steps at each goal."""
        patch = self.patch
        allowed_w, unsafe = self._within_limits(trials)
        log_coverage = np.log(self._coverage(self._gains(trials.position_m)[0], allowed_w))
        steady = log_coverage[:, STEADY]
        peak = log_coverage[:, PEAK]
        underfed = np.maximum(-steady, 0.0) * (peak > 0)
        # Square roots make a few devices that are far short cost less than many a little short.
        missed = (
            _MISSED_HEADROOM * np.maximum(np.log1p(patch.headroom) - np.maximum(peak, 0.0), 0.0)
            + _MISSED_MARGIN * np.maximum(np.log1p(patch.margin) + _ROUNDING - peak, 0.0) ** 0.5
            + _MISSED_MARGIN * ((peak < 0) + np.maximum(-peak, 0.0) ** 0.5)
        )
        charged_w, _ = self._with_surcharge(trials.power_w[:, STEADY])
        cost = (
            len(patch.movable) * np.log(charged_w + TINY)
            + stiffness / 2 * np.square(underfed).sum(axis=1)
            + missed @ patch.priority
            + _MISSED_MARGIN * patch.priority.sum() * (unsafe + (unsafe > 0))
        )
        shortfall = stiffness * underfed + np.minimum(missed, _LARGEST_SHORTFALL)
        return Evaluation(cost, np.expm1(peak), shortfall)

    def _coverage_gradient(
        self, position_m: Floats, power_w: Floats, pull_at: Callable[[Floats], Floats]
    ) -> tuple[Floats, Floats]:
        gain, distance_m2 = self._gains(position_m)
        pull = pull_at(self._coverage(gain, power_w))
        by_power = -(pull @ gain.transpose(0, 2, 1))
        # The gradient of d^-n by the beacon's position b is -n d^-n (b - device) / d^2.
        gain /= distance_m2
        gain *= power_w.transpose(0, 2, 1) @ pull
        moments = (gain.reshape(-1, gain.shape[2]) @ self._moments).reshape(*gain.shape[:2], 4)
        by_position = self.patch.law.exponent * (moments[..., 3:] * position_m - moments[..., :3])
        return by_position, by_power

    def _exposure_gradient(
        self, position_m: Floats, power_w: Floats, cells: Ints, push_at: Callable[[Floats], Floats]
    ) -> tuple[Floats, Floats]:
        people = self.patch.people
        assert people is not None
        share, offset_m, distance_m2 = _exposure(people, cells, position_m)
        push = push_at(power_w @ share + people.outside[:, cells].transpose(1, 0, 2))
        force = (power_w.transpose(0, 2, 1) @ push) * share / distance_m2
        return -2 * np.einsum("tbc,atbc->tba", force, offset_m), push @ share.transpose(0, 2, 1)

    def _within_limits(self, trials: Trials) -> tuple[Floats, Floats]:
        """The powers cut back to the limits, and how far failsafe powers alone exceed them."""
        patch = self.patch
        allowed_w = trials.power_w.copy()
        unsafe = np.zeros(len(trials))
        if patch.budget_w is not None:
            total_w = trials.power_w[:, PEAK].sum(axis=1, keepdims=True)
            allowed_w[:, PEAK] *= np.minimum(patch.budget_w / (total_w + TINY), 1.0)
        if patch.people is not None:
            cells = self.nearest_cells(trials.position_m)
            share, _, _ = _exposure(patch.people, cells, trials.position_m)
            outside = patch.people.outside[:, cells].transpose(1, 0, 2)
            allowed_w /= np.maximum(allowed_w @ share + outside, 1.0)
            unsafe = np.maximum(patch.failsafe_w @ share - 1, 0.0).sum(axis=1)
        return allowed_w, unsafe

    def _gains(self, position_m: Floats) -> tuple[Floats, Floats]:
        """Gains relative to 1 m, and squared distances: (trials, beacons, devices)."""
        flat_m = position_m.reshape(-1, 3)
        beacon_terms = np.ones((len(flat_m), 5), self.dtype)
        beacon_terms[:, :3] = flat_m
        beacon_terms[:, 3] = np.einsum("ba,ba->b", flat_m, flat_m)
        distance_m2 = (beacon_terms @ self._device_terms).reshape(*position_m.shape[:2], -1)
        np.maximum(distance_m2, MIN_DISTANCE_M**2, out=distance_m2)
        gain = np.log2(distance_m2)  # a third quicker than `**`
        gain *= -self.patch.law.exponent / 2
        return np.exp2(gain, out=gain), distance_m2

    def _coverage(self, gain: Floats, power_w: Floats) -> Floats:
        result: Floats = (power_w @ gain) * self._coverage_per_w + self._outside
        return result


def _exposure(
    people: OccupiedCells, cells: Ints, position_m: Floats
) -> tuple[Floats, Floats, Floats]:
    """Share of the limit per W (trials, beacons, cells); offsets by axis; squared distances."""
    dtype = position_m.dtype
    centre_m = np.moveaxis(people.centre_m[cells], 2, 0).astype(dtype, order="C")[:, :, None]
    half_m = np.moveaxis(people.half_extent_m[cells], 2, 0).astype(dtype, order="C")[:, :, None]
    offset_m = np.ascontiguousarray(np.moveaxis(position_m, 2, 0))[..., None] - centre_m
    offset_m -= np.minimum(np.maximum(offset_m, -half_m), half_m)
    distance_m2 = np.maximum(np.square(offset_m).sum(axis=0), NEAREST_PERSON_M**2)
    share_at_1m = (people.law.at_1m / people.limit_w_m2[cells]).astype(dtype)[:, None]
    return share_at_1m / distance_m2, offset_m, distance_m2
