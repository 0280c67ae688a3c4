"""`pbctl status` for people: a site or one node, on one screen."""

from collections.abc import Iterator
from typing import Any

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from pb_controller.monitor.console.view import SiteView, duration
from pb_proto.mqtt.messages import Event
from pb_proto.mqtt.telemetry import BeaconInfo, DeviceInfo, Snapshot

_STYLES = {"live": "blue", "starting": "yellow"}
_SHOWN_TROUBLES, _SHOWN_EVENTS, _SHOWN_OVERRIDES = 3, 3, 4
_BAR_CELLS, _BEACONS_PER_LINE = 20, 4

Row = tuple[str, str | RenderableType]


def plain(text: str) -> str:
    """Others choose ids and reasons, so they get no say over the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)


def site_screen(view: SiteView) -> RenderableType:
    report, snapshot = view.report(), view.snapshot
    if snapshot is None or view.summary is None:
        return _heading(report)
    events = [
        ("" if n else "Events", _event_line(e))
        for n, (_, e) in enumerate(list(view.events)[-_SHOWN_EVENTS:])
    ]
    return Group(_heading(report), _table([*_site_rows(report, snapshot), *events]))


def node_screen(view: SiteView, node_id: str, info: DeviceInfo | BeaconInfo) -> RenderableType:
    rows = _device_rows(info) if isinstance(info, DeviceInfo) else _beacon_rows(info, view.stopped)
    title = "Device" if isinstance(info, DeviceInfo) else "Beacon"
    trouble = f"{info.trouble.replace(',', ', ')}: {info.reason}" if info.trouble else "none"
    about: Row = (title, f"{node_id}, as of slot {info.slot}")
    return Group(_heading(view.report()), _table([about, *rows, ("Trouble", trouble)]))


def _event_line(event: Event) -> Text:
    what = f"{event.slot} {event.kind} {event.id or ''}".strip()
    return Text(plain(f"{what}: {event.reason}"), no_wrap=True, overflow="ellipsis")


def _heading(report: dict[str, Any]) -> Text:
    style = "yellow" if report.get("troubled_count") and report["state"] == "live" else None
    style = style or _STYLES.get(report["state"], "red")
    heading = Text.assemble(
        (f"{report['site']} ", "bold"),
        (f" {report['state'].upper()} ", f"bold reverse {style}"),
        f" {plain(report['detail'])}",
    )
    if "policy" in report and report["age_s"] is not None:
        old = "" if report["healthy"] else "OLD FIGURES: "
        when = f"{old}slot {report['slot']}, {duration(report['age_s'])} ago"
        heading.append(f"\n{when}; policy {plain(report['policy'])}\n", "dim")
    return heading


def _site_rows(report: dict[str, Any], snapshot: Snapshot) -> Iterator[Row]:
    power_w, full_w = report["total_power_w"] * (not report["stopped"]), snapshot.full_power_w
    daily = f"{power_w * 24 / 1000:,.2f} kWh a day"
    yield "Power", f"{_bar(power_w, full_w)} {power_w:,.1f} of {full_w:,g} W, {daily}"
    yield (
        "Lowest",
        f"{report['min_energy_j']:.3g} J in {snapshot.lowest_device}; "
        f"the reserve is {snapshot.threshold_j:g} J",
    )
    yield (
        "Devices",
        "{devices:,}: {devices_short:,} short, {devices_silent:,} silent, "
        "{devices_distrusted:,} distrusted".format_map(report),
    )
    yield (
        "Reports",
        "{reports_accepted:,} accepted, {reports_rejected:,} rejected; ".format_map(report)
        + f"solved in {report['solve_s'] * 1e3:,.0f} ms",
    )
    strongest = snapshot.strongest_beacons_w
    more = f"; the {len(strongest)} strongest:" * (report["beacons"] > len(strongest))
    yield "Beacons", "{beacons:,}: {beacons_down:,} down".format_map(report) + more
    if not report["stopped"]:
        yield "", _beacon_grid(strongest)
    if held := [f"{name} at {power_w:g} W" for name, power_w in snapshot.overrides_w.items()]:
        yield (
            "Override",
            ", ".join(held[:_SHOWN_OVERRIDES]) + ", ..." * (len(held) > _SHOWN_OVERRIDES),
        )
    shown = snapshot.troubled[:_SHOWN_TROUBLES]
    for n, node in enumerate(shown):
        yield "" if n else "Trouble", f"{node.id} ({node.trouble}): {node.reason}"
    if (rest := snapshot.troubled_count - len(shown)) > 0:
        yield "", f"and {rest:,} more; `pbctl status SITE ID` explains any node"


def _beacon_grid(powers_w: dict[str, float]) -> Table:
    grid, cells = Table.grid(padding=(0, 1)), []
    for _ in range(_BEACONS_PER_LINE):
        grid.add_column(style="dim", no_wrap=True)
        grid.add_column(no_wrap=True)
    for name, power_w in powers_w.items():
        cells += [Text(plain(name)), Text(f"{power_w:.2f} W ")]
    for start in range(0, len(cells), 2 * _BEACONS_PER_LINE):
        grid.add_row(*cells[start : start + 2 * _BEACONS_PER_LINE])
    return grid


def _device_rows(info: DeviceInfo) -> Iterator[Row]:
    level = f"{info.energy_j:.3g} of {info.capacity_j:g} J, give or take {info.error_j:.2g}"
    yield "Battery", f"{_bar(info.energy_j, info.capacity_j)} {level}"
    yield "Balance", f"harvests {info.harvest_w * 1e3:.3g} mW, draws {info.draw_w * 1e3:.3g} mW"
    if info.empty_in_s is not None:
        yield "Lasts", f"{duration(info.empty_in_s)} with the beacons off"
    heard = f"{duration(info.heard_ago_s)} before that slot" if info.heard_ago_s else "in that slot"
    trust = "trusted" if info.trusted else "NOT trusted"
    yield "Heard", "never" if info.heard_ago_s is None else f"{heard}; {trust}"


def _beacon_rows(info: BeaconInfo, stopped: bool) -> Iterator[Row]:
    duty = f", on for {info.duty:.0%} of the time" * (info.duty < 1)
    level = f"{info.power_w:.3g} of {info.max_power_w:g} W{duty}"
    yield "Power", f"{_bar(info.power_w, info.max_power_w)} {level}"
    if stopped:
        yield "Set by", "the emergency stop"
    elif info.override_w is not None:
        yield "Set by", f"an operator's override of {info.override_w:g} W"
    elif info.set_by:
        yield "Set by", f"{', '.join(info.set_by)}: with less, they would miss their need"
    else:
        yield "Set by", "no device nearby" if info.power_w else "nothing: it is not in use"


def _bar(value: float, full: float) -> str:
    cells = round(_BAR_CELLS * min(max(value / (full or 1), 0), 1))
    return f"[{'#' * cells:.<{_BAR_CELLS}}]"


def _table(rows: list[Row]) -> Table:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    table.add_column(overflow="fold")
    for label, value in rows:
        table.add_row(label, Text(plain(value)) if isinstance(value, str) else value)
    return table
