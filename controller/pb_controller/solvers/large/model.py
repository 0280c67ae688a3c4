"""A problem cut down to the rows that can bind, each scaled so that full power gives it 1."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.field import Field
from pb_controller.solvers.large.sketch import Sketch
from pb_controller.solvers.problem import ESSENTIAL_W, Problem

NEED, LIMIT = 1.0, -1.0
_CLOSE_LINKS = 2
_AT_REACH = 1 - 1e-12
# Stands in for the price of a row that must hold, within the range of single precision.
_HARD_PRICE = 1e15
_SHRINKS = 1 - np.array([0.0, 0.0005, 0.001, 0.002, 0.004, 0.01, 0.03, 0.1])


@dataclass(frozen=True, eq=False)
class Rows:
    """Needs, `received >= bound`, or limits, `received <= bound`."""

    name: str
    sign: float
    kept: Ints  # of the problem's rows
    row_count: int  # in the problem
    field: Field
    scale: Floats
    sketch: Sketch
    bound: Floats
    price: Floats  # of missing the bound by 1

    def received(self, power_w: Floats) -> Floats:
        """Erring on the side of missing the bound."""
        estimate = self.field.at_least if self.sign == NEED else self.field.at_most
        return self.scale * estimate(power_w)

    def pull(self, multiplier: Floats) -> Floats:
        """The worth of a watt from each beacon to these rows; for needs, at the most."""
        if not multiplier.any():
            return np.zeros(self.field.source_count)
        return self.sign * self.field.transpose_at_most(self.scale * multiplier)

    def missed(self, received: Floats) -> Floats:
        return self.sign * (self.bound - received)

    @property
    def must_hold(self) -> Flags:
        return self.price >= _HARD_PRICE


@dataclass(frozen=True, eq=False)
class Model:
    cost: Floats
    lower_w: Floats
    upper_w: Floats
    groups: list[Rows]  # the needs, then each limit that can bind; empty if no need is open

    @staticmethod
    def of(problem: Problem) -> "Model":
        links, lower_w, upper_w = problem.links, problem.lower_w, problem.upper_w
        limits = []
        for name, (field, allowance) in zip(_limit_names(problem), problem.limits, strict=True):
            load = field.at_most(upper_w)
            if (load > allowance).any():
                price = np.full(len(load), np.inf)
                limits.append(
                    _rows(name, LIMIT, field, load > allowance, load, allowance, price, upper_w)
                )

        reach_w = links.at_least(upper_w)
        need_w = np.minimum(problem.need_w, reach_w)
        price = problem.worth_w / np.where(need_w > 0, problem.need_w, np.inf)
        if not limits:
            # Nothing stands in the way of an essential need, so no price is too high for it.
            essential = (problem.worth_w >= ESSENTIAL_W) & (need_w > 0)
            price[essential] = np.inf
            wants_all = essential & (need_w >= _AT_REACH * reach_w)
            lower_w = np.where(_heard_by(links, wants_all), upper_w, lower_w)
        assured_w = links.at_least(lower_w) if lower_w.any() else 0.0
        is_open = (need_w > assured_w) & (price > 0)
        if not is_open.any() or (lower_w == upper_w).all():
            return Model(problem.cost_per_w, lower_w, upper_w, [])
        needs = _rows("need", NEED, links, is_open, reach_w, need_w, price, upper_w)
        return Model(problem.cost_per_w, lower_w, upper_w, [needs, *limits])

    @cached_property
    def useful_w(self) -> Floats:
        """The scale of each beacon's power: what its close devices would ask of it alone."""
        needs = self.groups[0]
        source = needs.field.near_source[:, :_CLOSE_LINKS]
        gain = needs.field.near_gain[:, :_CLOSE_LINKS] * needs.scale[:, None]
        asked_w = needs.bound[:, None] / np.where(gain > 0, gain, np.inf)
        useful_w = np.zeros(len(self.upper_w))
        np.maximum.at(useful_w, source.ravel(), asked_w.ravel())
        useful_w = np.minimum(useful_w, self.upper_w)
        return np.where(useful_w > 0, useful_w, useful_w.max() or self.upper_w)

    def objective_w(self, power_w: Floats, needs_received: Floats) -> float:
        needs = self.groups[0]
        return float(
            self.cost @ power_w + needs.price @ np.maximum(needs.missed(needs_received), 0.0)
        )

    def lower_bound_w(self, multipliers: list[Floats], net_cost: Floats) -> float:
        """Weak duality: it holds for any multipliers between zero and their prices."""
        bounds_w = sum(
            rows.sign * float(rows.bound @ multiplier)
            for rows, multiplier in zip(self.groups, multipliers, strict=True)
        )
        # An idle beacon that is valued a little too highly counts at full power: shrinking helps.
        net = self.cost - np.outer(_SHRINKS, self.cost - net_cost)
        least_w = net @ self.lower_w + np.minimum(net, 0.0) @ (self.upper_w - self.lower_w)
        return float((_SHRINKS * bounds_w + least_w).max())


def _rows(
    name: str,
    sign: float,
    field: Field,
    can_bind: Flags,
    reach: Floats,
    bound: Floats,
    price: Floats,
    upper_w: Floats,
) -> Rows:
    kept = np.flatnonzero(can_bind)
    field, scale = field.take(kept), 1 / reach[kept]
    sketch = Sketch(field, scale, upper_w)
    price = np.minimum(price[kept] / scale, _HARD_PRICE)
    return Rows(name, sign, kept, len(reach), field, scale, sketch, bound[kept] * scale, price)


def _limit_names(problem: Problem) -> list[str]:
    return [f"limit_{number}" for number in range(len(problem.limits))]


def _heard_by(links: Field, devices: Flags) -> Flags:
    """The beacons that deliver anything at all to any of these devices."""
    heard = np.full(links.source_count, links.far is not None and links.far.factor[devices].any())
    heard[links.near_source[devices][links.near_gain[devices] > 0]] = True
    return heard
