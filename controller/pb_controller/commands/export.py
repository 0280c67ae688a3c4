"""`pbctl export`."""

import math
import sys
from pathlib import Path
from typing import Annotated

import typer

from pb_controller.process.cli import SetOption, SiteArgument, overrides
from pb_proto.errors import InputError, RunError

_COLUMNS = ("kind", "id", "energy_j", "final_j", "slots")


def command(
    site: SiteArgument,
    start: Annotated[
        str | None,
        typer.Option("--from", metavar="TIME", help="The start: yesterday, 2030-01-01T08:00Z, ..."),
    ] = None,
    end: Annotated[
        str | None, typer.Option("--to", metavar="TIME", help="The end, which is not included.")
    ] = None,
    from_slot: Annotated[int, typer.Option(min=0, help="The first slot.")] = 0,
    to_slot: Annotated[int | None, typer.Option(min=0, help="The last slot.")] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The file to write. Default: stdout.")
    ] = None,
    set_: SetOption = None,
) -> None:
    """Print as CSV the energy that each beacon radiated and each device received.

    The figures come from the journal, after its hashes and signatures are checked. For periods
    longer than the journal keeps, use `pbctl history --report`.
    """
    from pb_controller.files.load import load_settings, site_file
    from pb_controller.files.tables.writer import write_table
    from pb_controller.ledger.audit import Auditor
    from pb_controller.ledger.totals import add_up
    from pb_controller.store.journal import reading_journal
    from pb_controller.store.times import parse_time, show_utc

    start_s = parse_time("--from", start, -math.inf)
    end_s = parse_time("--to", end, math.inf)
    last_slot = math.inf if to_slot is None else to_slot
    if start_s >= end_s or from_slot > last_slot:
        raise InputError("the period ends before it starts")
    settings = load_settings(site_file(site), overrides(set_))
    with reading_journal(settings) as journal:
        totals = add_up(
            journal,
            Auditor.of(journal, settings),
            lambda block: start_s <= block.time < end_s and from_slot <= block.slot <= last_slot,
        )
    oldest = totals.oldest
    first = totals.first
    last = totals.last
    if oldest is None or first is None or last is None:
        begins = f"; it begins at slot {oldest.slot}, {show_utc(oldest.time)}" if oldest else ""
        raise RunError(f"the journal holds no slot in that period{begins}")
    rows = (
        (*node, round(float(energy_j), 6), round(float(final_j), 6), int(slots))
        for node, (energy_j, final_j, slots) in sorted(totals.sums.items(), key=lambda n: n[0][0])
    )
    write_table(output or sys.stdout, _COLUMNS, rows, spreadsheet_safe=True)
    period = f"slots {first.slot} to {last.slot}, {show_utc(first.time)} to {show_utc(last.time)}"
    if oldest.height > 1 and start_s < oldest.time and from_slot < oldest.slot:
        period += "; earlier slots were pruned, and are NOT counted: see `pbctl history --report`"
    typer.echo(period, err=True)
