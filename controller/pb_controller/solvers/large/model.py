"""A problem cut down to the rows that can bind, each scaled so that full power gives it 1."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.field import Field
from pb_controller.solvers.large.sketch import Sketch
from pb_controller.solvers.problem import ESSENTIAL_W, Problem

# The sign of a row: a need is `received >= bound`, a limit `received <= bound`.
NEED = 1.0
LIMIT = -1.0

_MAIN_LINKS = 3  # of a device: the beacons that would usually serve it
_AT_REACH = 1 - 1e-12
# Stands in for the price of a row that must hold, within the range of single precision.
_HARD_PRICE = 1e15
# The lower bound is tried with all multipliers scaled by each of these.
_SHRINKS = 1 - np.array([0.0, 0.0005, 0.001, 0.002, 0.004, 0.01, 0.03, 0.1])


@dataclass(frozen=True, eq=False)
class Rows:
    """The needs, or the rows of one limit."""

    name: str  # in a warm start
    sign: float
    field: Field  # with all of the problem's rows
    kept: Ints  # those that can bind; every array below has one value for each
    scale: Floats
    sketch: Sketch
    bound: Floats
    price: Floats  # of missing the bound by 1

    @property
    def row_count(self) -> int:
        """In the problem."""
        return len(self.field.near_gain)

    @property
    def must_hold(self) -> Flags:
        return self.price >= _HARD_PRICE

    def received(self, power_w: Floats) -> Floats:
        """By the true gains, erring on the side of missing the bound."""
        estimate = self.field.at_least if self.sign == NEED else self.field.at_most
        return self.scale * estimate(power_w)[self.kept]

    def pull(self, multiplier: Floats) -> Floats:
        """The worth of a watt from each beacon to these rows; for needs, at the most."""
        if not multiplier.any():
            return np.zeros(self.field.source_count)
        return self.sign * self.field.transpose_at_most(self.unscaled(multiplier))

    def missed(self, received: Floats) -> Floats:
        return self.sign * (self.bound - received)

    def unscaled(self, multiplier: Floats) -> Floats:
        """Per row of the problem and per received watt, which does not change with the needs."""
        spread = np.zeros(self.row_count)
        spread[self.kept] = multiplier * self.scale
        return spread


@dataclass(frozen=True, eq=False)
class Model:
    cost: Floats
    lower_w: Floats
    upper_w: Floats
    groups: list[Rows]  # the needs, then each limit that can bind; empty if no need is open

    @staticmethod
    def of(problem: Problem) -> "Model":
        links = problem.links
        lower_w = problem.lower_w
        upper_w = problem.upper_w
        limits = []
        for number, (field, allowance) in enumerate(problem.limits):
            load = field.at_most(upper_w)
            if (can_bind := load > allowance).any():
                price = np.full(len(load), np.inf)
                name = f"limit_{number}"
                limits.append(_rows(name, LIMIT, field, can_bind, load, allowance, price, upper_w))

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

    @property
    def needs(self) -> Rows:
        return self.groups[0]

    @property
    def limits(self) -> list[Rows]:
        return self.groups[1:]

    @cached_property
    def useful_w(self) -> Floats:
        """The scale of each beacon's power: what the devices it serves would ask of it alone."""
        needs = self.needs
        links = needs.sketch.near_links(np.arange(len(needs.kept)), _MAIN_LINKS)
        asked_w = needs.bound[:, None] / np.where(links.gain > 0, links.gain, np.inf)
        useful_w = np.zeros(len(self.upper_w))
        np.maximum.at(useful_w, links.source.ravel(), asked_w.ravel())
        useful_w = np.minimum(useful_w, self.upper_w)
        return np.where(useful_w > 0, useful_w, useful_w.max() or self.upper_w)

    def objective_w(self, power_w: Floats, needs_received: Floats) -> float:
        missed = np.maximum(self.needs.missed(needs_received), 0.0)
        return float(self.cost @ power_w + self.needs.price @ missed)

    def lower_bound_w(self, multipliers: list[Floats], net_cost: Floats) -> float:
        """No answer has a lower objective, for any multipliers between zero and their prices.

        By weak duality the bound is `sum(sign * bound * multiplier)`, plus the least that
        `net_cost @ power` can be within the powers' bounds.
        """
        bounds_w = sum(
            rows.sign * float(rows.bound @ multiplier)
            for rows, multiplier in zip(self.groups, multipliers, strict=True)
        )
        # An idle beacon with a net cost just below zero counts at full power, which lowers the
        # bound a lot. Slightly smaller multipliers avoid that.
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
    scale = 1 / reach[kept]
    sketch = Sketch(field, kept, scale, upper_w)
    price = np.minimum(price[kept] / scale, _HARD_PRICE)
    return Rows(name, sign, field, kept, scale, sketch, bound[kept] * scale, price)


def _heard_by(links: Field, devices: Flags) -> Flags:
    """The beacons that deliver anything at all to any of these devices."""
    heard = np.full(links.source_count, links.far is not None and links.far.factor[devices].any())
    heard[links.near_source[devices][links.near_gain[devices] > 0]] = True
    return heard
