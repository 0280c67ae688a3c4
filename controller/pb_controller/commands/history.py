"""`pbctl history`."""

import difflib
import io
import json
import math
import sys
import time
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pb_controller.process.cli import JsonOption, SetOption, SiteArgument, overrides
from pb_proto.errors import InputError, RunError

if TYPE_CHECKING:
    from pb_controller.model.settings.site import Settings
    from pb_controller.model.site import Site
    from pb_controller.store.history.reader import Period
    from pb_controller.store.history.report import Report
    from pb_controller.store.history.timeline import Timeline

_PICTURES = ("png", "svg", "pdf")
_FORMATS = ("txt", "json", "csv", *_PICTURES)
# Without --every, the step is the finest that gives at most this many samples.
_MAX_SAMPLES = {"txt": 100, "json": 10_000, "csv": 10_000} | dict.fromkeys(_PICTURES, 1500)
_MAX_SLOTS = 3000  # a period with more is read from roll-ups, which is far quicker


class Step(StrEnum):
    slot = "slot"
    hour = "hour"
    day = "day"
    month = "month"


def command(
    site_path: SiteArgument,
    node: Annotated[
        str | None, typer.Argument(metavar="ID", help="A device or beacon. Default: the site.")
    ] = None,
    start: Annotated[
        str | None,
        typer.Option(
            "--from",
            "--since",
            metavar="TIME",
            help="The start: yesterday, '3 hours ago', 22:00, 2030-01-31, ... "
            "Default: a day before the end.",
        ),
    ] = None,
    end: Annotated[
        str | None,
        typer.Option("--to", "--until", metavar="TIME", help="The end, which is not included."),
    ] = None,
    during: Annotated[
        str | None,
        typer.Option(metavar="PERIOD", help="A whole period: 'last night', 'last month', 2030-01."),
    ] = None,
    every: Annotated[
        Step | None, typer.Option(help="One row for each of these. Default: to suit the period.")
    ] = None,
    only_report: Annotated[
        bool, typer.Option("--report", help="Only energy, cost and availability: no timeline.")
    ] = False,
    tariff: Annotated[
        float | None, typer.Option(metavar="PRICE", help="The price of a kWh of mains power.")
    ] = None,
    as_json: JsonOption = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV, for spreadsheets.")] = False,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Write a .png, .svg, .pdf, .csv, .json or .txt file."),
    ] = None,
    set_: SetOption = None,
) -> None:
    """Show past readings, powers, outages and events, and the energy used and its cost."""
    from pb_controller.files.load import load_settings, load_site, site_file
    from pb_controller.files.output import write_output
    from pb_controller.store.history.report import make_report

    output_format = _output_format(as_json, as_csv, output)
    if only_report and output_format in _PICTURES:
        raise InputError("a picture shows the timeline; leave out --report")
    given = overrides(set_, history__tariff_per_kwh=tariff)
    settings = load_settings(site_file(site_path), given)
    timeline = _read(settings, node, (start, end, during), every, _MAX_SAMPLES[output_format])
    try:
        site = load_site(site_path, given)
    except InputError as error:  # A broken table must not hide the history.
        site = None
        timeline.notes.append(f"Supply energy and cost are left out: {error}")
    if node is not None and timeline.node_type is None:
        # Reports with an unknown id leave events under that id.
        if site is not None and not any(event.node_id == node for event in timeline.events):
            _check_known(node, site)
        if timeline.summary is not None:
            timeline.notes.append(f"No readings or powers of {node} are kept for this period.")
    report = make_report(timeline, site, settings.history.tariff_per_kwh)

    if output is not None and output_format in _PICTURES:
        write_output(output, _picture(settings, timeline, output_format))
    elif output is not None:
        write_output(output, _text(settings, timeline, report, output_format, only_report).encode())
    else:
        sys.stdout.write(_text(settings, timeline, report, output_format, only_report))
    if output_format not in ("txt", "json"):
        for note in timeline.notes + report.notes * only_report:
            typer.echo(note, err=True)


def _output_format(as_json: bool, as_csv: bool, output: Path | None) -> str:
    asked = {name for name, given in (("json", as_json), ("csv", as_csv)) if given}
    if output is not None and (suffix := output.suffix.lower().removeprefix(".")) in _FORMATS:
        asked.add(suffix)
    if len(asked) > 1:
        raise InputError(f"choose one format, not {' and '.join(sorted(asked))}")
    if output is not None and not asked:
        raise InputError(f"its name should end in one of .{', .'.join(_FORMATS)}", output)
    return asked.pop() if asked else "txt"


def _read(
    settings: "Settings",
    node: str | None,
    times: tuple[str | None, str | None, str | None],
    every: Step | None,
    max_samples: int,
) -> "Timeline":
    from pb_controller.store.history.reader import reading_history
    from pb_controller.store.history.timeline import finest_step, make_timeline
    from pb_controller.store.times import show_local

    with reading_history(settings.state_dir) as reader:
        newest_unix_s = reader.newest_unix_s
        period = _period(*times, newest_unix_s)
        past = reader.read(period, node, math.inf if every is Step.slot else _MAX_SLOTS)
        if every is Step.slot and not past.by_slot:
            raise RunError("single slots are only in the journal, and it cannot be read here")
        step = finest_step(past, max_samples) if every is None else every.value
        timeline = make_timeline(past, node, step)
    if timeline.summary is None:
        newest = "" if newest_unix_s is None else f" The last was at {show_local(newest_unix_s)}."
        timeline.notes.append(f"No slot was recorded in this period.{newest}")
    elif newest_unix_s is not None and newest_unix_s in period:
        timeline.notes.extend(_stale_note(newest_unix_s, period, settings))
    return timeline


def _period(
    start: str | None, end: str | None, during: str | None, newest_unix_s: float | None
) -> "Period":
    from pb_controller.store.history.reader import Period
    from pb_controller.store.times import DAY_S, parse_stretch, parse_time

    if during is not None:
        if start is not None or end is not None:
            raise InputError("give --during, or --from and --to, not both")
        stretch = parse_stretch("--during", during)
        if stretch.start_s == stretch.end_s:
            raise InputError(f"--during {during}: that is an instant; use it with --from")
        return Period(stretch.start_s, stretch.end_s)
    end_s = parse_time("--to", end, math.inf)
    last_day_s = (end_s if end is not None else newest_unix_s or 0.0) - DAY_S
    start_s = parse_time("--from", start, last_day_s)
    if end is not None and start_s == end_s:  # as in `--from monday --to monday`
        end_s = parse_stretch("--to", end).end_s
    if start_s >= end_s:
        raise InputError("the period ends before it starts")
    return Period(start_s, end_s)


def _stale_note(newest_unix_s: float, period: "Period", settings: "Settings") -> list[str]:
    """A gap in control is recorded only once it has ended."""
    from pb_controller.store.times import show_duration, show_local

    age_s = min(time.time(), period.end_unix_s) - newest_unix_s
    if age_s <= max(settings.control.lease_slots * settings.real_slot_s, 60):
        return []
    return [
        f"No slot was recorded in the {show_duration(age_s)} after {show_local(newest_unix_s)}."
    ]


def _check_known(node: str, site: "Site") -> None:
    ids = [*site.devices.ids, *site.beacons.ids]
    if node not in ids:
        near = difflib.get_close_matches(node, ids, n=1)
        hint = f"; did you mean {near[0]}?" if near else ""
        raise InputError(f"{node} is no device or beacon of this site, or of this period{hint}")


def _picture(settings: "Settings", timeline: "Timeline", picture_format: str) -> bytes:
    from pb_controller.store.history.picture import draw

    if not timeline.samples:
        raise RunError(f"there is nothing to draw. {' '.join(timeline.notes)}")
    return draw(settings.name, timeline, picture_format)


def _text(
    settings: "Settings", timeline: "Timeline", report: "Report", kind: str, only_report: bool
) -> str:
    from pb_controller.files.tables.writer import write_table
    from pb_controller.store.history import tables
    from pb_controller.store.history.text import as_text

    if kind == "txt":
        return as_text(settings.name, timeline, report, settings.history.currency, not only_report)
    if kind == "json":
        return json.dumps(tables.as_json(settings.name, timeline, report, not only_report)) + "\n"
    rows = tables.report_rows(report) if only_report else tables.timeline_rows(timeline)
    text = io.StringIO()
    write_table(text, *tables.as_table(rows), spreadsheet_safe=True)
    return text.getvalue()
