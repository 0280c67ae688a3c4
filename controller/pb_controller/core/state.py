"""What the core remembers between slots. It is never changed in place.

Every array of a part has one row per device, or for `Fleet` per beacon, so that parts can be
stored, and carried over to a changed site, without knowing what they mean.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

import numpy as np

from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.site import Site

# Columns of `Belief.mean`: the energy, the mean activity, a gain factor for each of the nearest
# links, and one factor for all other links together.
ENERGY, ACTIVITY, FACTORS = 0, 1, slice(2, None)
LEARNED_LINKS = 4
ACTIVITY_PRIOR_SD = 0.15


@dataclass(frozen=True, eq=False)
class Belief:
    mean: Floats  # (devices, 7)
    covariance: Floats  # (devices, 7, 7)
    link_beacon: Ints  # (devices, 4): whose links the factors describe; -1 for none
    settled_factor: Floats  # (devices, 5): a slow average, the yardstick for sudden changes
    settled_activity: Floats  # a slow average, which stands in for a distrusted device
    alarm: Floats  # (devices, 4): cumulative sums that notice a change in energy or activity
    surprise: Floats  # mean squared error of predictions, over what was expected
    floor_j: Floats  # no honest reading can be below this,
    ceiling_j: Floats  # nor above this
    unseen_slots: Floats  # since the last accepted reading; inf if there has been none


@dataclass(frozen=True, eq=False)
class Record:
    """What each device has claimed, believed or not."""

    seq: Floats
    stray_seq: Floats  # the last one that was refused as too low
    slot: Floats
    claim_j: Floats  # the last fresh reading
    silent_slots: Floats  # since then; inf if there has been none
    usual_gap_slots: Floats
    given_j: Floats  # what it should have harvested since then
    unexplained_run: Ints  # unexplained readings in a row that agree with each other


@dataclass(frozen=True, eq=False)
class Trust:
    distrust: Ints  # 0, or the Verdict that its reports get
    empty_run: Ints
    empty_given_j: Floats
    response: Floats  # (devices, 7): fading sums of 1, three changes, their squares; see trust.py
    lowest_j: Floats  # since it lost trust
    risen_run: Ints


@dataclass(frozen=True, eq=False)
class Service:
    sacrificed: Flags  # left out so that others fit within the exposure limit or the budget
    waveform_yield: Floats  # harvest from the real waveform, over that from its mean power
    position_m: Floats
    located_slots: Floats  # since the position was last confirmed
    trouble: Ints  # bits of explain.Trouble


@dataclass(frozen=True, eq=False)
class Fleet:
    level_w: Floats  # the last setpoints
    duty: Floats
    former_level_w: Floats  # what was on air before them
    former_duty: Floats
    speaks: Flags  # it has sent a status or a state; the others are assumed to obey
    missed: Ints  # acknowledgements in a row
    down: Flags
    ceiling_w: Floats  # the most that it has lately been willing to apply
    position_m: Floats
    target_m: Floats
    trouble: Ints


@dataclass(frozen=True, eq=False)
class Strategy:
    burst_duty: float = 1.0
    burst_credit: float = 1.0  # a slot is a burst when this reaches 1
    review_in_slots: int = 0
    solver_failed: bool = False


@dataclass(frozen=True, eq=False)
class State:
    slot: int  # the last one completed
    belief: Belief
    record: Record
    trust: Trust
    service: Service
    fleet: Fleet
    strategy: Strategy = Strategy()
    warm_start: dict[str, Floats] = field(default_factory=dict)


def nearest_beacons(site: Site) -> Ints:
    nearest = site.links.near_source[:, :LEARNED_LINKS].astype(np.int64)
    return np.pad(nearest, ((0, 0), (0, LEARNED_LINKS - nearest.shape[1])), constant_values=-1)


def factor_prior_variance(site: Site) -> Floats:
    """Per column of FACTORS. The rest is a sum over many links, whose errors partly cancel."""
    spread = site.settings.radio.scatter_db * np.log(10) / 10
    return np.array([spread**2] * LEARNED_LINKS + [0.3 * spread**2])


def initial_state(site: Site) -> State:
    """A device never heard from is taken to be at the threshold, with the configured activity."""
    devices, beacons, control = site.devices, site.beacons, site.settings.control
    count, fleet_size = len(devices), len(beacons)
    zeros, unknown, never = np.zeros(count), np.full(count, np.nan), np.full(count, np.inf)
    none, fleet_none = np.zeros(count, dtype=np.int64), np.zeros(fleet_size, dtype=np.int64)
    factors = np.ones((count, LEARNED_LINKS + 1))
    variance = np.concatenate([[0.0, ACTIVITY_PRIOR_SD**2], factor_prior_variance(site)])
    energy_j = np.minimum(control.threshold_j, devices.capacity_j)
    return State(
        slot=0,
        belief=Belief(
            mean=np.column_stack([energy_j, devices.activity, factors]),
            covariance=np.tile(np.diag(variance), (count, 1, 1)),
            link_beacon=nearest_beacons(site),
            settled_factor=factors,
            settled_activity=devices.activity,
            alarm=np.zeros((count, 4)),
            surprise=np.ones(count),
            floor_j=-never,
            ceiling_j=never,
            unseen_slots=never,
        ),
        record=Record(unknown, unknown, unknown, unknown, never, np.ones(count), zeros, none),
        trust=Trust(none, none, zeros, np.zeros((count, 7)), never, none),
        service=Service(none.astype(bool), np.ones(count), devices.position_m, never, none),
        fleet=Fleet(
            level_w=np.zeros(fleet_size),
            duty=np.ones(fleet_size),
            former_level_w=np.zeros(fleet_size),
            former_duty=np.ones(fleet_size),
            speaks=fleet_none.astype(bool),
            missed=fleet_none,
            down=fleet_none.astype(bool),
            ceiling_w=beacons.max_power_w,
            position_m=beacons.position_m,
            target_m=beacons.position_m,
            trouble=fleet_none,
        ),
    )


Part = TypeVar("Part", Belief, Record, Trust, Service, Fleet)


def carry_over(
    state: State, device_ids: tuple[str, ...], beacon_ids: tuple[str, ...], site: Site
) -> State:
    """Fit a state that was kept for these ids to `site`, forgetting only the nodes that left."""
    fresh = initial_state(site)
    device_row = np.array([site.devices.row_of.get(name, -1) for name in device_ids])
    beacon_row = np.array([site.beacons.row_of.get(name, -1) for name in beacon_ids] + [-1])
    belief = replace(state.belief, link_beacon=beacon_row[state.belief.link_beacon])
    service = _kept(state.service, fresh.service, device_row)
    fleet = _kept(state.fleet, fresh.fleet, beacon_row[:-1])
    # The file says where fixed nodes are; moving ones have told us themselves.
    roaming, mobile = site.devices.speed_m_s[:, None] > 0, site.beacons.mobile[:, None]
    return State(
        slot=state.slot,
        belief=_kept(belief, fresh.belief, device_row),
        record=_kept(state.record, fresh.record, device_row),
        trust=_kept(state.trust, fresh.trust, device_row),
        service=replace(
            service, position_m=np.where(roaming, service.position_m, site.devices.position_m)
        ),
        fleet=replace(
            fleet,
            ceiling_w=site.beacons.max_power_w,
            position_m=np.where(mobile, fleet.position_m, site.beacons.position_m),
            target_m=np.where(mobile, fleet.target_m, site.beacons.position_m),
        ),
    )


def _kept(old: Part, fresh: Part, new_row: Ints) -> Part:
    stays = new_row >= 0
    arrays: dict[str, Any] = {}
    for part in fields(fresh):
        arrays[part.name] = getattr(fresh, part.name).copy()
        arrays[part.name][new_row[stays]] = getattr(old, part.name)[stays]
    return type(fresh)(**arrays)
