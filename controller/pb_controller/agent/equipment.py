"""The equipment that a site's beacon table names: what is wrong with it, and how it is made."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache

import numpy as np

from pb_controller.agent.drivers import BUILT_IN, Driver, Setup, find_driver, keeps_lease
from pb_controller.agent.drivers.plug import Plug, check_topic
from pb_controller.agent.schedule import Port, Schedule
from pb_controller.files.acl import PlugTopics
from pb_controller.model.site import Site
from pb_controller.model.waveform import PLUG_DRIVERS, READER_DRIVER, Levels
from pb_proto.errors import InputError
from pb_proto.lease import Lease
from pb_proto.mqtt.link import Link

_NAMED_BEACONS = 5
_SHORTEST_RULE_PERIOD_S = 1.0  # ten steps of the coarsest timer


def driven_rows(site: Site, ids: Sequence[str] = ()) -> list[int]:
    """The beacons with these ids, or else all that have a driver."""
    beacons = site.beacons
    for name in ids:
        if name not in beacons.row_of:
            raise InputError(f"the site has no beacon {name!r}")
        if not beacons.driver[beacons.row_of[name]]:
            raise InputError(f"beacon {name} has no driver; give it `driver` and `address`")
    rows = sorted({beacons.row_of[name] for name in ids}) or np.flatnonzero(beacons.driver != "")
    if not len(rows):
        raise InputError("no beacon has a driver; give the beacon table `driver` and `address`")
    return [int(row) for row in rows]


def by_transmitter(site: Site, rows: Iterable[int]) -> list[list[int]]:
    """The ports of one reader are one transmitter. Every other beacon is its own."""
    groups: dict[object, list[int]] = defaultdict(list)
    for row in rows:
        is_port = site.beacons.driver[row] == READER_DRIVER
        groups[str(site.beacons.address[row]) if is_port else row].append(row)
    return list(groups.values())


def make_schedule(site: Site, rows: Sequence[int]) -> Schedule:
    return Schedule([_port(site, row) for row in rows])


def make_driver(
    site: Site,
    rows: Sequence[int],
    link: Link,
    tag_read: Callable[[str, int], None],
    check_wanted: Callable[[], None],
) -> Driver:
    beacons = site.beacons
    first = rows[0]
    setup = Setup(
        address=str(beacons.address[first]),
        ports=tuple(int(beacons.output_port[row]) for row in rows),
        max_power_w=max(float(beacons.max_power_w[row]) / _gain(site, row) for row in rows),
        frequency_hz=site.settings.radio.frequency_hz,
        software_lease=bool(beacons.software_lease[first]),
        link=link,
        tag_read=tag_read,
        check_wanted=check_wanted,
    )
    try:
        return find_driver(str(beacons.driver[first]))(setup)
    except ValueError as error:
        raise InputError(f"beacon {beacons.ids[first]}: {setup.address!r} {error}") from None


def plug_topics(site: Site) -> dict[str, PlugTopics]:
    """By the id of the beacon behind each plug."""
    beacons = site.beacons
    topics = {}
    for row in np.flatnonzero(np.isin(beacons.driver, PLUG_DRIVERS)):
        driver = find_driver(str(beacons.driver[row]))
        assert issubclass(driver, Plug)
        address = str(beacons.address[row])
        try:
            topics[beacons.ids[row]] = driver.topics(check_topic(address))
        except ValueError as error:
            raise InputError(f"beacon {beacons.ids[row]}: {address!r} {error}") from None
    return topics


def refusals(site: Site, rows: Sequence[int]) -> Iterator[str]:
    """Why the agent will not drive these beacons."""
    beacons = site.beacons
    rule_period_s = site.settings.radio.caps.period_s or math.inf
    causes: dict[str, list[int]] = defaultdict(list)
    sharing: dict[tuple[str, str, int], list[int]] = defaultdict(list)
    for row in np.flatnonzero((beacons.driver != "") & (beacons.address != "")).tolist():
        sharing[beacons.driver[row], beacons.address[row], beacons.output_port[row]].append(row)
    for row in rows:
        name = str(beacons.driver[row])
        if name in BUILT_IN and not beacons.address[row]:
            causes[f"the {name} driver needs an `address`"].append(row)
        if len(sharing[name, beacons.address[row], beacons.output_port[row]]) > 1:
            causes["another beacon has the same `address` and `output_port`"].append(row)
        if name in BUILT_IN and rule_period_s < _SHORTEST_RULE_PERIOD_S:
            causes["the duty cycle of radio.rules is too fast to switch over a network"].append(row)
        if beacons.mobile[row]:
            causes["the agent cannot move a `mobile` beacon"].append(row)
        try:
            if not (_has_timer(name) or beacons.software_lease[row]):
                causes[
                    f"{name} equipment cannot keep the lease, so it radiates on if the agent is "
                    "killed or cut off from it; accept that with software_lease = true"
                ].append(row)
        except InputError as error:
            causes[str(error)].append(row)
    for cause, its_rows in causes.items():
        yield f"{beacons.named(its_rows, _NAMED_BEACONS)}: {cause}"


def equipment_warnings(site: Site) -> Iterator[str]:
    """For `check` and `plan`."""
    beacons = site.beacons
    for refusal in refusals(site, np.flatnonzero(beacons.driver != "").tolist()):
        yield f"`pbctl agent` will not drive {refusal}."
    unstated = (beacons.step_db == 0) & (beacons.step_w == 0) & (beacons.levels_w == "")
    remarks = {
        "software_lease is set: if the agent is killed or cut off, no timer is known to end the "
        "lease, and neither a limit nor a stop can be kept": (
            (beacons.driver != "") & beacons.software_lease
        ),
        "a Zigbee plug keeps the lease only if its firmware has on_time; the agent tests that, "
        "and refuses a plug that fails": (
            (beacons.driver == "zigbee2mqtt") & ~beacons.software_lease
        ),
        "the pauses that radio.rules demand are timed over a network, and are not exact": (
            (beacons.driver != "") & (site.settings.radio.caps.period_s is not None)
        ),
        "amplifier_db is 0, so the generator is taken to feed the antenna directly": (
            (beacons.driver == "scpi") & (beacons.amplifier_db == 0)
        ),
        "a reader has only some levels, and none is stated; `pbctl try` prints them": (
            (beacons.driver == READER_DRIVER) & unstated & (beacons.min_power_w == 0)
        ),
        "min_on_s or min_off_s is longer than a slot, and each slot is planned by itself; "
        "lengthen control.slot_s": (
            np.maximum(beacons.min_on_s, beacons.min_off_s) > site.settings.control.slot_s
        ),
        "no level of levels_w is from min_power_w to max_power_w": (
            (beacons.levels_w != "") & (Levels.of(beacons).max_mean_w == 0)
        ),
    }
    for remark, applies in remarks.items():
        if applies.any():
            yield f"For {beacons.named(np.flatnonzero(applies), _NAMED_BEACONS)}, {remark}."


def _has_timer(driver_name: str) -> bool:
    # `check` may run on a host without the reader's library.
    return driver_name == READER_DRIVER or keeps_lease(find_driver(driver_name))


def _gain(site: Site, row: int) -> float:
    return float(10 ** (site.beacons.amplifier_db[row] / 10))


def _port(site: Site, row: int) -> Port:
    beacons = site.beacons
    levels = Levels(beacons.take(np.array([row])))
    # While a sensor says that a room is empty, leases are renewed every few seconds, each with a
    # duty cycle that short. A relay gives the same duty once a slot, unless a rule sets the period.
    is_relay = beacons.driver[row] in PLUG_DRIVERS or beacons.min_on_s[row] + beacons.min_off_s[row]
    has_sensors = any(area.sensor for area in site.settings.exposure.areas)
    once_a_slot = is_relay and has_sensors and site.settings.radio.caps.period_s is None
    return Port(
        id=beacons.ids[row],
        number=int(beacons.output_port[row]),
        lease=Lease(float(beacons.failsafe_w[row])),
        gain=_gain(site, row),
        site_level_w=lru_cache(4)(lambda power_w: float(levels.below_w(np.array([power_w]))[0])),
        least_period_s=site.settings.real_slot_s if once_a_slot else 0.0,
        min_on_s=float(beacons.min_on_s[row]) / site.settings.speed,
        min_off_s=float(beacons.min_off_s[row]) / site.settings.speed,
    )
