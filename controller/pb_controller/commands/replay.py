"""`pbctl replay`."""

import json
from typing import Annotated

import typer

from pb_controller.process.cli import SetOption, SiteArgument, overrides
from pb_proto.errors import RunError


def command(
    site: SiteArgument,
    show: Annotated[bool, typer.Option("--show", help="Print each slot as a JSON line.")] = False,
    set_: SetOption = None,
) -> None:
    """Run the journal through the core again: identical setpoints, or the first difference."""
    from pb_controller.files.load import load_settings, site_file
    from pb_controller.store.replay import reading_journal, replay

    slots = []
    with reading_journal(load_settings(site_file(site), overrides(set_))) as journal:
        for record, difference in replay(journal):
            slots.append(record.inputs.slot)
            if show:
                line = {
                    "slot": record.inputs.slot,
                    "reports": len(record.verdict),
                    "rejected": int((record.verdict > 0).sum()),
                    "power_w": record.setpoints.mean_w.tolist(),
                    "notes": record.notes,
                }
                print(json.dumps(line))
            if difference is not None:
                raise RunError(f"first difference in slot {record.inputs.slot}: {difference}")
    if not slots:
        raise RunError("the journal holds no slots yet")
    typer.echo(f"{len(slots)} slots replayed, {slots[0]} to {slots[-1]}: identical", err=show)
