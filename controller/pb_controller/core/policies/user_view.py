"""What a user's policy sees of a slot. Part of the public API: docs/python.md."""

from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from pb_controller.core.outlook import expected_draw_w
from pb_controller.core.policies.base import Situation
from pb_controller.model.arrays import Floats
from pb_controller.model.devices import reserve_j
from pb_controller.model.field import Field
from pb_controller.solvers.problem import ESSENTIAL_W
from pb_controller.solvers.solve import solve

MAX_GAIN_ENTRIES = 25_000_000  # 200 MB

_matrices: WeakKeyDictionary[Field, Floats] = WeakKeyDictionary()


class View:
    """One slot, after its reports have been validated. Every array is a read-only copy.

    Rows are in the order of `device_ids` and `beacon_ids`.
    """

    def __init__(self, situation: Situation) -> None:
        site = situation.site
        devices = site.devices
        control = site.settings.control
        self._site = site
        self._supply = situation.supply

        self.slot: int = situation.inputs.slot
        self.slot_s: float = control.slot_s
        self.threshold_j: float = control.threshold_j
        self.budget_w: float | None = control.budget_w

        self.device_ids: tuple[str, ...] = devices.ids
        self.device_position_m: Floats = _frozen(devices.position_m)
        self.energy_j: Floats = _frozen(situation.energy_j)
        """This slot's accepted reading, or else the estimate. Never NaN."""
        self.capacity_j: Floats = _frozen(devices.capacity_j)
        self.reserve_j: Floats = _frozen(reserve_j(devices, control))
        self.draw_w: Floats = _frozen(expected_draw_w(site, situation.state))
        """The mean draw, as learned so far."""
        self.priority: Floats = _frozen(devices.priority)

        self.beacon_ids: tuple[str, ...] = site.beacons.ids
        self.beacon_position_m: Floats = _frozen(site.beacons.position_m)
        self.max_power_w: Floats = _frozen(site.beacons.max_power_w)
        self.available_w: Floats = _frozen(situation.supply.upper_w)
        """The most that each beacon can give now: 0 if it is down or stopped."""
        self.last_power_w: Floats = _frozen(situation.state.fleet.setpoints.mean_w)
        """The mean powers that were sent in the slot before."""

    def __setstate__(self, attributes: dict[str, object]) -> None:
        """Arrays that come from another process are writable again."""
        for name, value in attributes.items():
            setattr(self, name, _frozen(value) if isinstance(value, np.ndarray) else value)

    @property
    def gain(self) -> Floats:
        """(devices, beacons): incident power per radiated watt, by the site's model."""
        return _gain_matrix(self._site.links)

    @property
    def learned_gain(self) -> Floats:
        """`gain`, corrected by what the batteries have shown."""
        return _gain_matrix(self._supply.links)

    def incident_w(self, power_w: ArrayLike) -> Floats:
        """The RF power at each device under these beacon powers, by the learned gains."""
        return self._supply.incident_w(_spread(power_w, len(self.beacon_ids)))

    def harvested_w(self, incident_w: ArrayLike) -> Floats:
        """The DC power that each device's harvester makes of this RF power."""
        return self._site.harvesters.output_w(_spread(incident_w, len(self.device_ids)))

    def required_w(self, harvested_w: ArrayLike) -> Floats:
        """The RF power that each device needs for this DC power; inf beyond its harvester."""
        wanted_w = np.maximum(_spread(harvested_w, len(self.device_ids)), 0.0)
        return self._site.harvesters.required_w(wanted_w)

    def least_power(self, incident_w: ArrayLike, worth_w: ArrayLike = ESSENTIAL_W) -> Floats:
        """The cheapest beacon powers that give each device this RF power, within the limits.

        A need beyond reach is cut to what full power delivers. `worth_w` is the most beacon power
        to spend on one device's whole need; by default, any that it takes.
        """
        count = len(self.device_ids)
        need_w = np.clip(_spread(incident_w, count), 0.0, self._supply.reach_w)
        worth = np.clip(_spread(worth_w, count), 0.0, ESSENTIAL_W) * self.priority
        if np.isnan(need_w).any() or np.isnan(worth).any():
            raise ValueError("least_power was given NaN")
        return solve(self._supply.problem(self._site, need_w, worth)).power_w.copy()


def lasting_parts(view: View) -> list[object]:
    """The large objects behind a view that stay the same from slot to slot."""
    parts: list[object] = [view._site]
    for field in (view._site.links, view._supply.limits.exposure):
        if field is not None:
            parts += [field, field.near_source]
            parts += [field.far.field] if field.far else []
    return parts


def _frozen(values: Floats) -> Floats:
    copy = np.array(values, dtype=float)
    copy.flags.writeable = False
    return copy


def _spread(values: ArrayLike, count: int) -> Floats:
    """One number for each node, from that many or from one."""
    return np.broadcast_to(np.asarray(values, dtype=float), (count,)).copy()


def _gain_matrix(links: Field) -> Floats:
    if links in _matrices:
        return _matrices[links]
    devices = len(links.near_gain)
    if devices * links.source_count > MAX_GAIN_ENTRIES:
        raise ValueError(
            f"a matrix of {devices:,} x {links.source_count:,} gains is too large; "
            "use view.incident_w and view.least_power"
        )
    matrix = np.zeros((devices, links.source_count))
    if far := links.far:
        distance_m = far.field.geometry.distance_m(far.rows[:, None], np.arange(links.source_count))
        matrix = far.factor[:, None] * far.source_factor * far.field.law(distance_m)
    np.put_along_axis(matrix, links.near_source, links.near_gain, axis=1)
    matrix.flags.writeable = False
    _matrices[links] = matrix
    return matrix
