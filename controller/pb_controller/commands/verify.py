"""`pbctl verify`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pb_controller.process.cli import (
    HostOption,
    JsonOption,
    PortOption,
    SetOption,
    SiteArgument,
    overrides,
)
from pb_proto.errors import InputError, RunError

if TYPE_CHECKING:
    from pb_controller.ledger.verify import Findings


def command(
    site_path: SiteArgument,
    ask: Annotated[
        bool,
        typer.Option(
            "--heads", help="Also compare with each beacon's head: the last block that it was sent."
        ),
    ] = False,
    heads_file: Annotated[
        Path | None, typer.Option(help="The same, with heads saved by `mosquitto_sub -v`.")
    ] = None,
    since: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Ignore older heads, and allow older unsigned blocks."),
    ] = None,
    as_json: JsonOption = False,
    host: HostOption = None,
    port: PortOption = None,
    set_: SetOption = None,
) -> None:
    """Check that the journal has not been tampered with.

    Exits 1 and names the first block (one slot's record) that was altered, removed or reordered.
    Only --heads needs the broker.
    """
    from pb_controller.files.load import load_site
    from pb_controller.ledger.audit import Auditor, quorum
    from pb_controller.ledger.heads import fetch_heads, read_heads
    from pb_controller.ledger.verify import verify
    from pb_controller.process.logs import configure_logs
    from pb_controller.store.journal import reading_journal
    from pb_controller.store.times import parse_time

    configure_logs()
    site = load_site(site_path, overrides(set_, mqtt__host=host, mqtt__port=port))
    settings = site.settings
    since_unix_s = parse_time("--since", since, 0.0)
    compare = ask or heads_file is not None
    if compare and settings.ledger.keys is None:
        raise InputError("beacons hold heads only on a site with keys; `pbctl keys` makes them")
    if ask and heads_file:
        raise InputError("give --heads or --heads-file, not both")
    # Heads first: one that is newer than our view of the journal would look like a cut.
    heads = read_heads(site, heads_file) if heads_file else fetch_heads(site) if ask else {}
    with reading_journal(settings) as journal:
        found = verify(journal, Auditor.of(journal, settings), heads, since_unix_s)
    if not found.last_block:
        raise RunError("the journal holds no blocks")
    print(json.dumps(vars(found)) if as_json else _in_words(found, compare, len(site.beacons)))
    # Any set of this many beacons has one in common with every quorum.
    needed = len(site.beacons) - quorum(settings.ledger.quorum, len(site.beacons)) + 1
    if compare and len(found.heads_agreeing) < needed:
        raise RunError(
            f"too few usable heads: it takes {needed} to show that no final block was removed"
        )


def _in_words(found: "Findings", compared: bool, beacons: int) -> str:
    pruned = "; earlier ones were pruned" if found.first_block > 1 else ""
    lines = [
        f"chain   blocks {found.first_block} to {found.last_block} are intact{pruned}",
        f"head    {found.head} (slot {found.last_slot})",
    ]
    if not found.signed:
        return "\n".join([*lines, "signed  not checked: the site has no keys"])
    count = found.last_block - found.first_block + 1
    lines.append(f"signed  {found.signed} of {count} blocks by the controller")
    detail = f", by at least {found.least_quorum} beacons; the last is {found.last_final_block}"
    lines.append(f"final   {found.final} of {count} blocks{detail if found.final else ''}")
    if compared:
        lines.append(f"heads   {len(found.heads_agreeing)} of {beacons} beacons hold this history")
    else:
        lines.append("heads   not compared; only --heads exposes a rewritten or cut-off history")
    return "\n".join(lines)
