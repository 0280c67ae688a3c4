"""`pbctl status` for people: a site or one node, on one screen."""

from collections.abc import Iterator, Sequence
from typing import Any

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from pb_controller.monitor.console.story import duration, node_story, trouble_words
from pb_controller.monitor.console.view import SiteView, is_all_well
from pb_controller.process.terminal import printable
from pb_proto.mqtt.messages import Event
from pb_proto.mqtt.telemetry import BeaconInfo, DeviceInfo

# These keep a site within 24 lines of 80 characters.
_SHOWN_TROUBLES = 3
_SHOWN_EVENTS = 3
_SHOWN_OVERRIDES = 4
_BAR_CELLS = 20
_BEACONS_PER_LINE = 4

Row = tuple[str, str | RenderableType]


def site_screen(view: SiteView) -> RenderableType:
    report = view.report()
    if "notes" not in report:
        return _heading(report)
    events = [event_line(event) for _, event in list(view.events)[-_SHOWN_EVENTS:]]
    rows = [*_site_rows(report), *_labelled("Events", events)]
    return Group(_heading(report), _table(rows))


def node_screen(view: SiteView, node_id: str, info: DeviceInfo | BeaconInfo) -> RenderableType:
    story = node_story(info, view.stopped)
    facts = list(story.facts.items())
    if story.bar is not None:
        label, text = facts[0]
        facts[0] = (label, f"{_bar(story.bar)} {text}")
    title = "Device" if isinstance(info, DeviceInfo) else "Beacon"
    trouble = f"{story.trouble}: {story.reason}" if story.trouble else "none"
    rows: list[Row] = [(title, f"{node_id}, as of slot {info.slot}"), *facts, ("Trouble", trouble)]
    return Group(_heading(view.report()), _table(rows))


def _labelled(label: str, lines: Sequence[str | Text]) -> Iterator[Row]:
    for number, line in enumerate(lines):
        yield "" if number else label, line


def event_line(event: Event) -> Text:
    what = f"{event.slot} {trouble_words(event.kind)} {event.id or ''}".strip()
    return Text(printable(f"{what}: {event.reason}"), no_wrap=True, overflow="ellipsis")


def _heading(report: dict[str, Any]) -> Text:
    colour = "red"
    if report["state"] in ("live", "starting") and not report.get("excess_w"):
        colour = "blue" if is_all_well(report) else "yellow"
    heading = Text.assemble(
        (f"{report['site']} ", "bold"),
        (f" {report['state'].upper()} ", f"bold reverse {colour}"),
        f" {printable(report['detail'])}",
    )
    if "policy" in report and report["age_s"] is not None:
        old = "" if report["healthy"] else "OLD FIGURES: "
        when = f"{old}slot {report['slot']}, {duration(report['age_s'])} ago"
        heading.append(f"\n{when}; policy {printable(report['policy'])}\n", "dim")
    return heading


def _site_rows(report: dict[str, Any]) -> Iterator[Row]:
    yield from _power_rows(report)
    notes = report["notes"]
    census = report["census"]
    if lowest := report["lowest_battery"]:
        share = lowest["energy_j"] / lowest["capacity_j"]
        yield "Lowest", f"{lowest['id']} at {share:.0%}: {notes['lowest']}"
    else:
        yield "Lowest", notes["lowest"]
    served = "{devices_served:,} of {devices:,} known to be served".format_map(census)
    yield "Devices", f"{served}; {notes['devices']}"
    reports = "{reports_accepted:,} accepted, {reports_rejected:,} rejected".format_map(report)
    yield "Reports", f"{reports}; solved in {report['solve_s'] * 1e3:,.0f} ms"
    if report["hint"]:
        yield "Hint", report["hint"]
    if "presence" in notes:
        yield "Presence", notes["presence"]
    yield from _beacon_rows(report)
    shown = report["troubled"][:_SHOWN_TROUBLES]
    lines = [f"{node['id']} ({trouble_words(node['trouble'])}): {node['reason']}" for node in shown]
    if (rest := report["troubled_count"] - len(shown)) > 0:
        lines.append(f"and {rest:,} more; `pbctl status SITE ID` explains any node")
    yield from _labelled("Trouble", lines)


def _power_rows(report: dict[str, Any]) -> Iterator[Row]:
    notes = report["notes"]
    running = not report["stopped"]
    power_w = report["power_w"]
    full_w = report["full_power_w"]
    level = f"{power_w:,.{1 if full_w >= 10 else 2}f} of {round(full_w, 2):,g} W"
    yield "Power", f"{_bar(power_w / (full_w or 1))} {level} {notes['power']}"
    if "supply" in notes:
        yield "Supply", f"{report['supply_w'] * running:,.1f} W from the mains, {notes['supply']}"


def _beacon_rows(report: dict[str, Any]) -> Iterator[Row]:
    count = report["census"]["beacons"]
    strongest_w = report["strongest_beacons_w"]
    more = f"; the {len(strongest_w)} strongest:" if count > len(strongest_w) else ""
    yield "Beacons", f"{count:,}: {report['notes']['beacons']}{more}"
    if not report["stopped"]:
        yield "", _beacon_grid(strongest_w)
    if held := [f"{name} at {power_w:g} W" for name, power_w in report["overrides_w"].items()]:
        more = ", ..." if len(held) > _SHOWN_OVERRIDES else ""
        yield "Override", ", ".join(held[:_SHOWN_OVERRIDES]) + more


def _beacon_grid(powers_w: dict[str, float]) -> Table:
    grid = Table.grid(padding=(0, 1))
    cells = []
    for _ in range(_BEACONS_PER_LINE):
        grid.add_column(style="dim", no_wrap=True)
        grid.add_column(no_wrap=True)
    for name, power_w in powers_w.items():
        cells += [Text(printable(name)), Text(f"{power_w:.2f} W ")]
    for start in range(0, len(cells), 2 * _BEACONS_PER_LINE):
        grid.add_row(*cells[start : start + 2 * _BEACONS_PER_LINE])
    return grid


def _bar(share: float) -> str:
    cells = round(_BAR_CELLS * min(max(share, 0), 1))
    return f"[{'#' * cells:.<{_BAR_CELLS}}]"


def _table(rows: list[Row]) -> Table:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    table.add_column(overflow="fold")
    for label, value in rows:
        table.add_row(label, Text(printable(value)) if isinstance(value, str) else value)
    return table
