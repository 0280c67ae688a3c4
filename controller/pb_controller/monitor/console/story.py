"""A site's telemetry in words. `pbctl status` and the dashboard both show exactly these.

Each figure says what it rests on. *Measured* is a believed reading. *Estimated* is an earlier
reading, carried forward by the model. *Assumed* is the model alone, and gets no bar and no
decimals that would pass for knowledge.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from pb_controller.planning.wording import counted
from pb_proto.mqtt.messages import Summary
from pb_proto.mqtt.telemetry import BeaconInfo, Census, DeviceInfo, Snapshot

_HOURS_A_DAY = 24
_PREFIXES = (("k", 1e3), ("", 1.0), ("m", 1e-3), ("u", 1e-6), ("n", 1e-9))
# By a trouble's name: the kind of node that has it, and the words for one and for several.
_TROUBLES = {
    "overpower": ("beacon", "over its setpoint", "over their setpoints"),
    "down": ("beacon", "down", "down"),
    "weak": ("beacon", "weak", "weak"),
    "holds_back": ("beacon", "below its setpoint", "below their setpoints"),
    "short": ("device", "short", "short"),
    "silent": ("device", "silent", "silent"),
    "distrusted": ("device", "distrusted", "distrusted"),
    "stale": ("device", "with a stale reading", "with stale readings"),
    "link_blocked": ("device", "with a blocked link", "with blocked links"),
    "position_refused": ("device", "with a refused position", "with refused positions"),
}


@dataclass(frozen=True)
class NodeStory:
    trouble: str  # empty if there is none
    reason: str
    bar: float | None  # how full the first fact is, from 0 to 1; None where that is not known
    facts: dict[str, str]


def duration(seconds: float) -> str:
    for unit, length_s in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length_s:
            return f"{seconds / length_s:.0f} {unit}"
    return f"{seconds:.2g} s" if 0.1 <= seconds < 10 else f"{seconds:.0f} s"


def quantity(value: float, unit: str, digits: int = 3) -> str:
    """Such as 0.44 J, 2.28 mW or 5 kJ."""
    prefix = ""
    factor = 1.0
    if value and not 0.1 <= value < 1000:
        prefix, factor = next((p for p in _PREFIXES if value >= p[1]), _PREFIXES[-1])
    return f"{float(f'{value / factor:.{digits}g}'):,g} {prefix}{unit}"


def trouble_words(trouble: str) -> str:
    """From a `trouble` of the telemetry, such as "short,link_blocked"."""
    return trouble.replace("_", " ").replace(",", ", ")


def census_of(snapshot: Snapshot, summary: Summary) -> Census:
    """An older controller sends no census. Its summary cannot tell unheard from silent."""
    if snapshot.census is not None:
        return snapshot.census
    counts = {
        "down": summary.beacons_down,
        "short": summary.devices_short,
        "silent": summary.devices_silent,
        "distrusted": summary.devices_distrusted,
    }
    assumed = min(summary.devices_silent + summary.devices_distrusted, summary.devices)
    return Census(
        devices=summary.devices,
        devices_served=max(summary.devices - assumed - summary.devices_short, 0),
        devices_unheard=0,
        devices_assumed=assumed,
        tags=0,
        beacons=summary.beacons,
        beacons_unheard=0,
        troubles={name: count for name, count in counts.items() if count},
    )


def headline(census: Census) -> str:
    """One sentence on a site whose slots are completing."""
    nothing_heard = census.devices_unheard == census.devices
    phrases = [phrase for kind in ("beacon", "device") for phrase in _counts(census, kind, True)]
    if nothing_heard:
        opening = "Nothing has been heard from any device yet; they are fed on assumptions."
        return f"{opening} {', '.join(phrases)}." if phrases else opening
    if census.devices_unheard:
        phrases.append(f"{counted(census.devices_unheard, 'device')} not heard yet")
    if not phrases and census.devices_served < census.devices:
        phrases.append(f"{counted(census.devices_assumed, 'device')} without a believed reading")
    return f"{', '.join(phrases) or 'Every device is served'}."


def alarm(snapshot: Snapshot) -> str:
    """Empty unless a beacon radiates more than it was told."""
    if not snapshot.excess_w:
        return ""
    count = snapshot.census.troubles.get("overpower", 1) if snapshot.census else 1
    name, power_w = max(snapshot.excess_w.items(), key=lambda item: item[1])
    others = f", as do {count - 1:,} more" if count > 1 else ""
    return f"ALARM: {name} reports {quantity(power_w, 'W')}, more than it was told{others}."


def site_notes(snapshot: Snapshot, census: Census, power_w: float, stopped: bool) -> dict[str, str]:
    """What to say beside each of the site's figures. A figure that it lacks has no entry."""
    devices = [*_counts(census, "device", False)]
    if census.devices_unheard:
        devices.append(f"{census.devices_unheard:,} not heard yet")
    tags = f"; the site has {counted(census.tags, 'tag')}" if census.tags else ""
    beacons = [*_counts(census, "beacon", False)]
    if census.beacons_unheard:
        beacons.append(f"{census.beacons_unheard:,} never heard, assumed to obey")
    notes = {
        "devices": (", ".join(devices) or "all heard and trusted") + tags,
        "beacons": ", ".join(beacons) or "all answered",
        "power": f"commanded; {_daily(power_w)}",
        "lowest": _lowest_note(snapshot, census),
    }
    if snapshot.supply_w is not None:
        notes["supply"] = f"calculated; {_daily(0.0 if stopped else snapshot.supply_w)}"
    if (presence := snapshot.presence) is not None:
        occupied = presence.areas - len(presence.vacant)
        notes["presence"] = f"{occupied:,} of {counted(presence.areas, 'area')} taken as occupied"
    return notes


def node_story(info: DeviceInfo | BeaconInfo, stopped: bool) -> NodeStory:
    bar: float | None
    if isinstance(info, BeaconInfo):
        bar = (info.excess_w or info.power_w * (not stopped)) / (info.max_power_w or 1)
        facts = _beacon_facts(info, stopped)
    elif info.interval_s is not None:
        bar = info.interval_s / info.heard_interval_s if info.heard_interval_s else None
        facts = _tag_facts(info, info.interval_s)
    else:
        bar = info.energy_j / info.capacity_j
        facts = _battery_facts(info)
    if isinstance(info, DeviceInfo) and _is_assumed(info):
        bar = None
    bar = None if bar is None else min(max(bar, 0.0), 1.0)
    return NodeStory(trouble_words(info.trouble), info.reason, bar, dict(facts))


def _counts(census: Census, kind: str, with_noun: bool) -> Iterator[str]:
    for name, count in census.troubles.items():
        words = trouble_words(name)
        own_kind, one, several = _TROUBLES.get(name, ("device", words, words))
        if own_kind == kind:
            number = counted(count, kind) if with_noun else f"{count:,}"
            yield f"{number} {one if count == 1 else several}"


def _daily(power_w: float) -> str:
    return f"{quantity(power_w * _HOURS_A_DAY, 'Wh', 2)} a day"


def _lowest_note(snapshot: Snapshot, census: Census) -> str:
    if (lowest := snapshot.lowest_battery) is None:
        if census.tags == census.devices:
            return "no device has a battery"
        return "no battery reading has been taken" if snapshot.census else "not sent"
    note = f"{quantity(lowest.energy_j, 'J')}, reserve {quantity(lowest.reserve_j, 'J')}"
    return f"{note}; {census.devices_assumed:,} unknown" if census.devices_assumed else note


def _is_assumed(info: DeviceInfo) -> bool:
    if info.basis is not None:
        return info.basis == "assumed"
    return not info.trusted or info.heard_ago_s is None or "silent" in info.trouble


def _ago(seconds: float | None, slot: int) -> str:
    if seconds is None:
        return "never"
    return f"{duration(seconds)} before slot {slot}" if seconds else f"in slot {slot}"


def _battery_facts(info: DeviceInfo) -> Iterator[tuple[str, str]]:
    level = f"{quantity(info.energy_j, 'J')} of {quantity(info.capacity_j, 'J')}"
    if assumed := _is_assumed(info):
        cause = "no recent reading" if info.trusted else "its reports are not believed"
        yield "Battery", f"unknown: {'never heard' if info.heard_ago_s is None else cause}"
    elif info.basis == "measured":
        yield "Battery", f"{level}, measured"
    else:
        yield "Battery", f"{level}, estimated to within {quantity(info.error_j, 'J', 1)}"
    yield from _balance(info, "assumed" if assumed else "estimated")
    if info.empty_in_s is not None and not assumed:
        yield "Lasts", f"about {duration(info.empty_in_s)} with beacons off"
    yield "Heard", _ago(info.heard_ago_s, info.slot)
    if info.measured_ago_s not in (None, info.heard_ago_s):
        yield "Measured", _ago(info.measured_ago_s, info.slot)


def _tag_facts(info: DeviceInfo, interval_s: float) -> Iterator[tuple[str, str]]:
    rate = "no rate measured"
    if info.heard_interval_s and not _is_assumed(info):
        rate = f"every {duration(info.heard_interval_s)}, measured"
    yield "Packets", f"{rate}; wanted every {duration(interval_s)}"
    yield "Battery", "none: it sends whenever it has gathered enough"
    yield from _balance(info, "assumed" if _is_assumed(info) else "estimated")
    yield "Heard", _ago(info.heard_ago_s, info.slot)


def _balance(info: DeviceInfo, basis: str) -> Iterator[tuple[str, str]]:
    yield "Harvests", f"{quantity(info.harvest_w, 'W')}, {basis}"
    if info.ambient_w:
        yield "Also gets", f"{quantity(info.ambient_w, 'W', 2)} from another source, {basis}"
    if info.interval_s is None:
        yield "Draws", f"{quantity(info.draw_w, 'W')}, {basis}"
    else:
        yield "Needs", f"{quantity(info.draw_w, 'W')}, as stated"


def _beacon_facts(info: BeaconInfo, stopped: bool) -> Iterator[tuple[str, str]]:
    power_w = 0.0 if stopped else info.power_w
    level = f"{quantity(power_w, 'W')} of {quantity(info.max_power_w, 'W')}, commanded"
    if info.excess_w is not None:
        level = f"{quantity(info.excess_w, 'W')}, reported; {quantity(power_w, 'W')} commanded"
    yield "Power", level
    if info.duty < 1 and power_w:
        yield "On for", f"{info.duty:.0%} of the time"
    if info.supply_w is not None and not stopped:
        yield "Supply", f"{quantity(info.supply_w, 'W')}, calculated"
    if stopped:
        yield "Set by", "the emergency stop"
    elif info.override_w is not None:
        yield "Set by", f"an operator's override of {info.override_w:g} W"
    elif info.set_by:
        yield "Set by", f"{', '.join(info.set_by)}: with less, they would miss their need"
    else:
        yield "Set by", "no device nearby" if info.power_w else "nothing: it is not in use"
    if not (info.heard or info.down):
        yield "Heard", "never; it is assumed to obey"
