"""A period as one story: samples of readings and power, outages, and events."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import chain, groupby, islice
from typing import Literal, Protocol, Self, TypeVar

from pb_controller.model.arrays import Floats
from pb_controller.store.history.events import PastEvent
from pb_controller.store.history.reader import Past
from pb_controller.store.history.rollup import Beacon, Detail, Device, Summary
from pb_controller.store.times import HOUR_S, calendar_key, show_duration

Every = Literal["slot", "hour", "day", "month"]
NodeType = Literal["device", "beacon"]
Values = dict[str, float | None]

MAX_OUTAGES = 10_000
_NO_CONTROL = "no slot was completed: the controller was down, or cut off from its broker"


class Span(Protocol):
    @property
    def start_unix_s(self) -> float: ...
    @property
    def end_unix_s(self) -> float: ...
    def plus(self, later: Self) -> Self: ...


Part = TypeVar("Part", bound=Span)


@dataclass(frozen=True)
class Sample:
    start_unix_s: float
    end_unix_s: float
    values: Values


@dataclass
class Outage:
    """Where only roll-ups are left, it starts and ends with them. Its durations are exact."""

    start_unix_s: float
    end_unix_s: float
    node_id: str | None  # None for a gap in control
    seconds: dict[str, float]  # by cause: silent, empty, down or no_control

    @property
    def duration_s(self) -> float:
        return sum(self.seconds.values())

    @property
    def reason(self) -> str:
        if self.node_id is None:
            return _NO_CONTROL
        causes = self.seconds.items()
        return " and ".join(f"{cause} for {show_duration(s)}" for cause, s in causes if s)


@dataclass(frozen=True)
class Timeline:
    node_id: str | None
    node_type: NodeType | None  # None for the site, and for a node of which nothing was recorded
    every: Every
    samples: list[Sample]
    outages: list[Outage]
    events: list[PastEvent]
    # The sums over the period:
    summary: Summary | None
    detail: Detail | None
    notes: list[str]

    @property
    def is_tag(self) -> bool:
        """Whether its node is known by packets, and not by readings."""
        return any(sample.values.get("packets") for sample in self.samples)


def finest_step(past: Past, max_samples: int) -> Every:
    """The finest that gives at most this many samples, or else months."""
    if past.by_slot and len(past.summaries) <= max_samples:
        return "slot"
    steps: tuple[Every, ...] = ("hour", "day")
    for every in steps:
        keys = map(_grouping(past, every), past.summaries)
        if next(islice(groupby(keys), max_samples, None), None) is None:
            return every
    return "month"


def make_timeline(past: Past, node_id: str | None, every: Every, steps: int = 1) -> Timeline:
    """Each sample sums this many `steps` of `every`."""
    key = _grouping(past, every)
    outages = _Outages(node_id)
    samples = []
    node_type = None
    total = None
    for detail in _grouped(map(outages.follow, past.details), key, steps):
        total = detail if total is None else total.plus(detail)
        if node_id is not None and (found := node_values(detail, node_id)) is not None:
            node_type, values = found
            samples.append(Sample(detail.start_unix_s, detail.end_unix_s, values))
    summaries = list(_grouped(past.summaries, key, steps))
    if node_id is None:
        samples = [Sample(s.start_unix_s, s.end_unix_s, site_values(s)) for s in summaries]

    notes = list(past.notes)
    if outages.left_out:
        notes.append(f"Only the first {MAX_OUTAGES:,} outages are listed. The report counts all.")
    gaps = [
        Outage(g.start_unix_s, g.end_unix_s, None, {"no_control": g.end_unix_s - g.start_unix_s})
        for g in past.gaps
    ]
    real_s = sum(summary.end_unix_s - summary.start_unix_s for summary in past.summaries)
    watched_s = sum(summary.watched_s for summary in past.summaries)
    if watched_s > 1.5 * real_s:
        notes.append(
            f"This site ran above speed 1: {show_duration(watched_s)} of its own time took "
            f"{show_duration(real_s)}. Energies and the nodes' durations are in its own time."
        )
    return Timeline(
        node_id=node_id,
        node_type=node_type,
        every=every,
        samples=samples,
        outages=sorted(gaps + outages.found, key=lambda outage: outage.start_unix_s),
        events=sorted(past.events, key=lambda event: event.unix_s),
        summary=_sum(summaries) if summaries else None,
        detail=total,
        notes=notes,
    )


def site_values(summary: Summary) -> Values:
    return {
        "energy_j": _ratio(summary.readings_j, summary.readings),
        "min_energy_j": summary.lowest_j,
        "readings": summary.readings,
        "power_w": _ratio(summary.radiated_j, summary.metered_s),
        "availability": _share_left(summary.unavailable_s, summary.device_s),
    }


def node_values(detail: Detail, node_id: str) -> tuple[NodeType, Values] | None:
    if (column := detail.roster.device_column.get(node_id)) is not None:
        site_j = float(detail.beacons[Beacon.RADIATED_J].sum())
        own = detail.devices[:, column].tolist()
        return "device", device_values(own) | {"power_w": _ratio(site_j, own[Device.METERED_S])}
    if (column := detail.roster.beacon_column.get(node_id)) is not None:
        return "beacon", beacon_values(detail.beacons[:, column].tolist())
    return None


def device_values(own: list[float]) -> Values:
    readings = round(own[Device.READINGS])
    unavailable_s = own[Device.SILENT_S] + own[Device.EMPTY_S]
    return {
        "energy_j": _ratio(own[Device.READINGS_J], readings),
        "min_energy_j": own[Device.LOWEST_J] if readings else None,
        "max_energy_j": own[Device.HIGHEST_J] if readings else None,
        "readings": readings,
        "rejected": round(own[Device.REJECTED]),
        "packets": round(own[Device.PACKETS]),
        "harvest_w": _ratio(own[Device.DELIVERED_J], own[Device.METERED_S]),
        "availability": _share_left(unavailable_s, own[Device.WATCHED_S]),
    }


def beacon_values(own: list[float]) -> Values:
    return {
        "power_w": _ratio(own[Beacon.RADIATED_J], own[Beacon.METERED_S]),
        "availability": _share_left(own[Beacon.DOWN_S], own[Beacon.WATCHED_S]),
    }


def rounded(value: float | None) -> float | None:
    """To the six digits that are stored for certain."""
    if value is None or isinstance(value, int):
        return value
    return float(f"{value:.6g}") if math.isfinite(value) else None


def _ratio(amount: float, per: float) -> float | None:
    return amount / per if per else None


def _share_left(lost_s: float, whole_s: float) -> float | None:
    return max(1 - lost_s / whole_s, 0.0) if whole_s else None


def _grouping(past: Past, every: Every) -> Callable[[Span], object]:
    """Neighbours with equal keys make one sample. A stored roll-up is an hour's as it is."""
    if every in ("day", "month"):
        return lambda span: calendar_key(span.end_unix_s, every)
    if every == "slot" or not past.by_slot or not past.summaries:
        return lambda _: object()
    # As in roll-ups, an hour is the site's own where that is shorter than the clock's.
    first = past.summaries[0]
    site_hour_s = HOUR_S * (first.end_unix_s - first.start_unix_s) / first.watched_s
    if site_hour_s < 0.99 * HOUR_S:
        return lambda span: span.end_unix_s // site_hour_s
    return lambda span: calendar_key(span.end_unix_s, "hour")


def _grouped(parts: Iterable[Part], key: Callable[[Span], object], steps: int) -> Iterator[Part]:
    sums = (_sum(group) for _, group in groupby(parts, key))
    for first in sums:
        yield _sum(chain([first], islice(sums, steps - 1)))


def _sum(parts: Iterable[Part]) -> Part:
    return reduce(lambda earlier, later: earlier.plus(later), parts)


class _Outages:
    """Joins the neighbouring slots or roll-ups in which a node was out."""

    def __init__(self, node_id: str | None) -> None:
        self._node_id = node_id
        self._open: dict[str, Outage] = {}
        self.found: list[Outage] = []
        self.left_out = False

    def follow(self, detail: Detail) -> Detail:
        still_open = {}
        for name, seconds in self._out_in(detail):
            outage = self._open.get(name)
            if outage is not None and outage.seconds.keys() == seconds.keys():
                outage.end_unix_s = detail.end_unix_s
                for cause, lost_s in seconds.items():
                    outage.seconds[cause] += lost_s
            elif len(self.found) < MAX_OUTAGES:
                outage = Outage(detail.start_unix_s, detail.end_unix_s, name, seconds)
                self.found.append(outage)
            else:
                self.left_out = True
                continue
            still_open[name] = outage
        self._open = still_open
        return detail

    def _out_in(self, detail: Detail) -> Iterator[tuple[str, dict[str, float]]]:
        roster = detail.roster
        silent_s = detail.devices[Device.SILENT_S]
        empty_s = detail.devices[Device.EMPTY_S]
        for column in self._columns(silent_s + empty_s, roster.device_column):
            causes = {"empty": float(empty_s[column]), "silent": float(silent_s[column])}
            yield roster.device_ids[column], causes
        down_s = detail.beacons[Beacon.DOWN_S]
        for column in self._columns(down_s, roster.beacon_column):
            yield roster.beacon_ids[column], {"down": float(down_s[column])}

    def _columns(self, lost_s: Floats, column_of: dict[str, int]) -> list[int]:
        if self._node_id is None:
            columns: list[int] = lost_s.nonzero()[0].tolist()
            return columns
        column = column_of.get(self._node_id)
        return [column] if column is not None and lost_s[column] else []
