"""What the core remembers between slots. It is never changed in place.

Every array of a part has one row per device, or for `Fleet` per beacon, so that parts can be
stored, and carried over to a changed site, without knowing what they mean.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

import numpy as np

from pb_controller.core.columns import diagonals
from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.site import Site
from pb_controller.model.waveform import Waveform

# Columns of `Belief.mean`:
ENERGY = 0  # in store, in J
ACTIVITY = 1  # the mean share of time active
INCOME = 2  # in W: from a source that is not ours; negative for a draw beyond the stated
FACTORS = slice(3, None)  # true gain over modelled: one per learned link, then one for the rest
LINK_FACTORS = slice(3, -1)

POOR_MODEL_DB = 3.5  # of scatter. Up to this, far links hold few surprises, and probing cannot pay
LEARNING_READINGS = 500  # of a device, after which the links of a poor model count as learned

# A covariance grows with the square of the learned links, so a large site learns fewer of them,
# and memory stays linear in its size. All covariances together hold this many numbers at the most,
# until the fewest links are reached: at 600 devices, or with a poor model at 7,800.
FEWEST_LEARNED_LINKS = 4
_MOST_LEARNED_LINKS = 32
_COVARIANCE_ENTRIES = 45_000
_COVARIANCE_ENTRIES_POOR_MODEL = 500_000

# How wrong a site file is expected to be, as standard deviations.
_ACTIVITY_ERROR = 0.3  # of the stated activity
_INCOME_ERROR = 0.5  # of the stated draw, so that twice the draw is unusual but possible
_REST_SHARE = 0.3  # of one link's variance: the rest is many links, whose errors partly cancel
_NORMAL_DB = 5.0  # the widest scatter that a normal distribution can stand for

NEPER_PER_DB = float(np.log(10) / 10)
FACTOR_RANGE = (0.01, 30.0)  # -20 to +15 dB


def _by_column(part: object, *names: str) -> None:
    """Hold these arrays in the order of columns.py, wherever they came from.

    The order decides how sums are rounded, and a stored state must give the bits of a live one.
    """
    for name in names:
        object.__setattr__(part, name, np.asfortranarray(getattr(part, name)))


@dataclass(frozen=True, eq=False)
class Belief:
    """What the believed reports imply. See estimation/."""

    mean: Floats  # (devices, columns)
    covariance: Floats  # (devices, columns, columns)
    link_beacon: Ints  # (devices, learned links): whose links the factors describe; -1 for none
    # Slow averages, which a few false reports barely move. They are the yardstick for sudden
    # changes, and stand in when recent reports cannot be relied on.
    settled_factor: Floats  # (devices, learned links + 1)
    settled_activity: Floats
    settled_income_w: Floats
    source_w: Floats  # the most that it has surely had from another source, in the last days
    # The normal prior that each factor now has, and the readings since its links were first
    # refitted. See estimation/link_prior.py.
    prior_mean: Floats  # (devices, learned links + 1)
    prior_precision: Floats
    lessons: Floats
    alarm: Floats  # (devices, 4): cumulative sums of errors in energy and activity, up then down
    surprise: Floats  # the mean squared error of predictions over its expected value; at least 1
    drift_sd_j: Floats  # the standard error of one slot's predicted gain or loss
    floor_j: Floats  # no honest reading can be below this,
    ceiling_j: Floats  # nor above this
    unseen_slots: Floats  # since the last believed measurement; inf if there has been none

    def __post_init__(self) -> None:
        _by_column(self, "mean", "covariance", "link_beacon", "settled_factor", "alarm")


@dataclass(frozen=True, eq=False)
class Record:
    """What each device has claimed, believed or not. See record.py."""

    seq: Floats
    stray_seq: Floats  # the last one that was refused as too low
    slot: Floats
    silent_slots: Floats  # since it was last heard; inf if it never was
    usual_gap_slots: Floats  # between the times that it is heard
    claim_j: Floats  # its last measurement
    claim_age_slots: Floats
    given_j: Floats  # what it should have harvested since then
    repeats: Floats  # reports since then that only repeated it
    usual_repeats: Floats
    responsive: Flags  # its gauge has been seen to move, and has not been doubted since
    unfed_j: Floats  # its stated draw less its harvest, since its gauge came to rest at full
    least_step_j: Floats  # the smallest change that it has reported; inf for none
    unexplained_run: Ints  # unexplained readings in a row that agree with each other


@dataclass(frozen=True, eq=False)
class Trust:
    """See trust.py."""

    distrust: Ints  # 0, or the Verdict that its reports get
    empty_run: Ints  # claims of an empty battery in a row
    empty_given_j: Floats  # what it should have gained meanwhile
    response: Floats  # (devices, 7): fading sums of 1, of three changes, and of their squares
    lowest_j: Floats  # its lowest reading since it lost trust
    risen_run: Ints  # readings in a row that are clearly above that

    def __post_init__(self) -> None:
        _by_column(self, "response")


@dataclass(frozen=True, eq=False)
class Service:
    sacrificed: Flags  # left out so that others fit within the exposure limit or the budget
    stocks_up: Flags  # cannot be sustained while people are present, so is filled while none are
    waveform_yield: Floats  # harvest from the real waveform, over that from its mean power
    owed_packets: Floats  # for a tag: how far it is behind its rate; negative if ahead
    packet_rate: Floats  # (devices, 2): fading sums of a tag's packets and of the slots they took
    position_m: Floats
    located_slots: Floats  # since the position was last confirmed
    trouble: Ints  # bits of troubles.Trouble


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

    @property
    def setpoints(self) -> Waveform:
        """The last ones; once a slot's inputs are in, at the levels that were acknowledged."""
        return Waveform(self.level_w, self.duty)


@dataclass(frozen=True, eq=False)
class Strategy:
    burst_duty: float = 1.0
    burst_credit: float = 1.0  # a slot is a burst when this reaches 1
    review_in_slots: int = 0
    vacant_areas: int = 0  # at the last review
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


def model_is_poor(site: Site) -> bool:
    return site.settings.radio.scatter_db > POOR_MODEL_DB


def is_learning(site: Site, belief: Belief) -> Flags:
    """Devices on whose links a poor model is still being replaced. Any gain is possible there."""
    return (belief.lessons < LEARNING_READINGS) & model_is_poor(site)


def learned_beacons(site: Site) -> Ints:
    """Per device, the beacons whose links are learned one by one: the first of `site.links`."""
    entries = _COVARIANCE_ENTRIES_POOR_MODEL if model_is_poor(site) else _COVARIANCE_ENTRIES
    columns = int(np.sqrt(entries / len(site.devices)))
    count = int(np.clip(columns - FACTORS.start - 1, FEWEST_LEARNED_LINKS, _MOST_LEARNED_LINKS))
    return site.links.near_source[:, :count].astype(np.int64, order="F")


def prior_variance(site: Site, links: int, rows: Ints | slice = slice(None)) -> Floats:
    """Per device and column, before any report. A tag has only its gains to be learned."""
    devices = site.devices
    gauged = ~devices.is_tag[rows]
    variance = np.zeros((len(gauged), FACTORS.start + links + 1))
    variance[:, ENERGY] = devices.packet_j[rows] ** 2 / 12  # anywhere up to a packet's worth
    variance[:, ACTIVITY] = (_ACTIVITY_ERROR * devices.activity[rows]) ** 2 * gauged
    variance[:, INCOME] = (_INCOME_ERROR * devices.mean_draw_w[rows]) ** 2 * gauged
    variance[:, FACTORS] = (NEPER_PER_DB * min(site.settings.radio.scatter_db, _NORMAL_DB)) ** 2
    variance[:, -1] *= _REST_SHARE
    return variance


def initial_belief(site: Site) -> Belief:
    """Everything as the site file says, with each battery at the threshold."""
    devices = site.devices
    count = len(devices)
    link_beacon = learned_beacons(site)
    variance = prior_variance(site, link_beacon.shape[1])
    covariance = np.zeros((*variance.shape, variance.shape[1]), order="F")
    diagonals(covariance)[...] = variance
    factors = np.ones((count, link_beacon.shape[1] + 1), order="F")
    energy_j = np.minimum(site.settings.control.threshold_j, devices.capacity_j)
    energy_j = np.where(devices.is_tag, devices.packet_j / 2, energy_j)
    return Belief(
        mean=np.column_stack([energy_j, devices.activity, np.zeros(count), factors]),
        covariance=covariance,
        link_beacon=link_beacon,
        settled_factor=factors,
        settled_activity=devices.activity,
        settled_income_w=np.zeros(count),
        source_w=np.zeros(count),
        prior_mean=factors,
        prior_precision=1 / (variance[:, FACTORS] + 1e-30),
        lessons=np.zeros(count),
        alarm=np.zeros((count, 4)),
        surprise=np.ones(count),
        drift_sd_j=np.zeros(count),
        floor_j=np.full(count, -np.inf),
        ceiling_j=np.full(count, np.inf),
        unseen_slots=np.full(count, np.inf),
    )


def initial_state(site: Site) -> State:
    beacons = site.beacons
    zero = np.zeros(len(site.devices))
    unknown = zero + np.nan
    never = zero + np.inf
    none = zero.astype(np.int64)
    no = zero.astype(bool)
    per_beacon = np.zeros(len(beacons))
    return State(
        slot=0,
        belief=initial_belief(site),
        record=Record(
            seq=unknown,
            stray_seq=unknown,
            slot=unknown,
            silent_slots=never,
            usual_gap_slots=zero + 1,
            claim_j=unknown,
            claim_age_slots=never,
            given_j=zero,
            repeats=zero,
            usual_repeats=zero,
            responsive=no,
            unfed_j=zero,
            least_step_j=never,
            unexplained_run=none,
        ),
        trust=Trust(
            distrust=none,
            empty_run=none,
            empty_given_j=zero,
            response=np.zeros((len(zero), 7)),
            lowest_j=never,
            risen_run=none,
        ),
        service=Service(
            sacrificed=no,
            stocks_up=no,
            waveform_yield=zero + 1,
            owed_packets=zero,
            packet_rate=np.zeros((len(zero), 2)),
            position_m=site.devices.position_m,
            located_slots=never,
            trouble=none,
        ),
        fleet=Fleet(
            level_w=per_beacon,
            duty=per_beacon + 1,
            former_level_w=per_beacon,
            former_duty=per_beacon + 1,
            speaks=per_beacon.astype(bool),
            missed=per_beacon.astype(np.int64),
            down=per_beacon.astype(bool),
            ceiling_w=beacons.max_power_w,
            position_m=beacons.position_m,
            target_m=beacons.position_m,
            trouble=per_beacon.astype(np.int64),
        ),
    )


def with_links(site: Site, belief: Belief, link_beacon: Ints) -> Belief:
    """The belief about these links. Each gain factor follows its beacon; new ones start afresh.

    `belief` has a row for each device of `site`, but may describe more links or fewer.
    """
    if np.array_equal(link_beacon, belief.link_beacon):
        return belief
    count, links = link_beacon.shape
    same = link_beacon[:, :, None] == belief.link_beacon[:, None, :]
    # For each new column: whether there is an old one, and which.
    known = np.ones((count, FACTORS.start + links + 1), dtype=bool)
    known[:, LINK_FACTORS] = same.any(axis=2)
    old = np.tile(np.arange(known.shape[1]), (count, 1))
    old[:, LINK_FACTORS] = FACTORS.start + same.argmax(axis=2)
    old[:, -1] = belief.mean.shape[1] - 1

    row = np.arange(count)[:, None]
    covariance = belief.covariance[row[:, :, None], old[:, :, None], old[:, None, :]]
    covariance *= known[:, :, None] & known[:, None, :]
    variance = prior_variance(site, links)
    diagonals(covariance)[...] += ~known * variance

    def per_factor(values: Floats, fresh: Floats | float) -> Floats:
        return np.where(known[:, FACTORS], values[row, old[:, FACTORS] - FACTORS.start], fresh)

    return replace(
        belief,
        mean=np.where(known, belief.mean[row, old], 1.0),
        covariance=covariance,
        link_beacon=link_beacon,
        settled_factor=per_factor(belief.settled_factor, 1.0),
        prior_mean=per_factor(belief.prior_mean, 1.0),
        prior_precision=per_factor(belief.prior_precision, 1 / (variance[:, FACTORS] + 1e-30)),
    )


Part = TypeVar("Part", Belief, Record, Trust, Service, Fleet)


def carry_over(
    state: State, device_ids: tuple[str, ...], beacon_ids: tuple[str, ...], site: Site
) -> State:
    """Fit a state that was kept for these ids to `site`, forgetting only the nodes that left."""
    fresh = initial_state(site)
    device_row = np.array([site.devices.row_of.get(name, -1) for name in device_ids])
    beacon_row = np.array([site.beacons.row_of.get(name, -1) for name in beacon_ids] + [-1])
    belief = _kept_belief(site, state.belief, fresh.belief, device_row, beacon_row)
    service = _kept(state.service, fresh.service, device_row)
    fleet = _kept(state.fleet, fresh.fleet, beacon_row[:-1])
    # The file says where fixed nodes are; moving ones have told us themselves.
    roaming = site.devices.speed_m_s[:, None] > 0
    mobile = site.beacons.mobile[:, None]
    return State(
        slot=state.slot,
        belief=belief,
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


def _kept_belief(
    site: Site, old: Belief, fresh: Belief, device_row: Ints, beacon_row: Ints
) -> Belief:
    """The changed site may learn another number of links, so both take one shape at a time."""
    old = replace(old, link_beacon=beacon_row[old.link_beacon])
    unlinked = np.full((len(site.devices), old.link_beacon.shape[1]), -1)
    merged = _kept(old, with_links(site, fresh, unlinked), device_row)
    return with_links(site, merged, fresh.link_beacon)


def _kept(old: Part, fresh: Part, new_row: Ints) -> Part:
    stays = new_row >= 0
    arrays: dict[str, Any] = {}
    for part in fields(fresh):
        arrays[part.name] = np.copy(getattr(fresh, part.name))
        arrays[part.name][new_row[stays]] = getattr(old, part.name)[stays]
    return type(fresh)(**arrays)
