"""`pbctl replay`."""

import json
from collections import Counter
from typing import TYPE_CHECKING, Annotated

import typer

from pb_controller.process.cli import SetOption, SiteArgument, overrides
from pb_proto.errors import RunError

if TYPE_CHECKING:
    from pb_controller.store.replay import Replayed


def command(
    site: SiteArgument,
    show: Annotated[bool, typer.Option("--show", help="Print each slot as a JSON line.")] = False,
    set_: SetOption = None,
) -> None:
    """Recompute every slot in the journal, and check that the decisions come out the same.

    Exits 1 at the first difference.
    """
    from pb_controller.files.load import load_settings, site_file
    from pb_controller.store.journal import reading_journal
    from pb_controller.store.replay import replay

    replayed: list[int] = []
    only_read: list[int] = []
    user_policies: Counter[str] = Counter()
    with reading_journal(load_settings(site_file(site), overrides(set_))) as journal:
        for found in replay(journal):
            slot = found.record.inputs.slot
            if show:
                print(_json_line(found))
            if found.difference is not None:
                raise RunError(f"first difference in slot {slot}: {found.difference}")
            (only_read if found.earlier_release else replayed).append(slot)
            if found.user_policy:
                user_policies[found.user_policy] += 1
    if not replayed and not only_read:
        raise RunError("the journal holds no slots yet")
    if only_read:
        typer.echo(
            f"{len(only_read)} slots read, {only_read[0]} to {only_read[-1]}: intact, but not "
            "recomputed, since an earlier release decided them by other rules",
            err=show,
        )
    for policy, count in user_policies.items():
        typer.echo(
            f"{count} slots were decided by the user's policy {policy}; their setpoints are taken "
            "from the journal, not recomputed",
            err=show,
        )
    if replayed:
        typer.echo(
            f"{len(replayed)} slots replayed, {replayed[0]} to {replayed[-1]}: identical", err=show
        )


def _json_line(found: "Replayed") -> str:
    from pb_controller.store.times import show_utc

    record = found.record
    line = {
        "slot": record.inputs.slot,
        "time": show_utc(found.unix_s),
        "reports": len(record.verdict),
        "rejected": int((record.verdict > 0).sum()),
        "power_w": record.setpoints.mean_w.tolist(),
        "notes": record.notes,
    }
    return json.dumps(line)
