"""`pbctl allocate`."""

import json
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pb_controller.process.cli import JsonOption, SetOption, SiteArgument, overrides

if TYPE_CHECKING:
    from pb_controller.core.inputs import Reports
    from pb_controller.model.site import Site

_MAX_LINES = 40


def command(
    site_path: SiteArgument,
    batteries: Annotated[Path, typer.Option(help="A table of id and energy_j (or voltage_v).")],
    policy: Annotated[str | None, typer.Option(help="predictive, lp or approx.")] = None,
    as_json: JsonOption = False,
    set_: SetOption = None,
) -> None:
    """Work out one slot's beacon powers from a table of batteries, with no broker."""
    from pb_controller.core.explain import Trouble
    from pb_controller.core.inputs import Inputs
    from pb_controller.core.slot import run_slot
    from pb_controller.core.state import initial_state
    from pb_controller.files.load import load_site
    from pb_controller.solvers.solve import preload

    site = load_site(site_path, overrides(set_, control__policy=policy))
    reports = _read_batteries(batteries, site)
    if missing := len(site.devices) - len(reports.device):
        typer.echo(f"{missing} devices are not in {batteries}, and count as never heard", err=True)
    preload(len(site.devices), len(site.beacons))
    started = time.perf_counter()
    inputs = Inputs.plain(site, 1, reports, elapsed_slots=0.0, held_slots=0.0)
    outcome = run_slot(site, initial_state(site), inputs)
    solve_s = time.perf_counter() - started

    setpoints, short = outcome.setpoints, outcome.shortfall_j.nonzero()[0]
    beacons = list(
        zip(site.beacons.ids, setpoints.level_w.tolist(), setpoints.duty.tolist(), strict=True)
    )
    reasons = {
        site.devices.ids[row]: outcome.explainer.reason(Trouble.SHORT, row)
        for row in short[: None if as_json else _MAX_LINES]
    }
    if as_json:
        result = {
            "power_w": {name: level_w for name, level_w, _ in beacons},
            "duty": {name: duty for name, _, duty in beacons if duty < 1},
            "shortfall_j": {site.devices.ids[row]: outcome.shortfall_j[row] for row in short},
            "reasons": reasons,
            "total_power_w": setpoints.mean_w.sum(),
            "optimality_gap": outcome.gap,
            "solve_s": solve_s,
        }
        return print(json.dumps(result))
    print(f"{setpoints.mean_w.sum():.4g} W in all; {len(short)} devices short; {solve_s:.3f} s")
    for name, level_w, duty in beacons[:_MAX_LINES]:
        print(f"  {name}  {level_w:.4f} W" + f" for {duty:.0%} of the slot" * (duty < 1))
    for name, reason in reasons.items():
        print(f"  {name} is {reason}")
    if max(len(beacons), len(short)) > _MAX_LINES:
        print("  ... --json lists them all")
    return None


def _read_batteries(path: Path, site: "Site") -> "Reports":
    import numpy as np

    from pb_controller.core.inputs import Reports
    from pb_controller.files.tables.reader import Column, read_table

    table = read_table(
        path,
        [
            Column("id", "id"),
            Column("energy_j", required=False, aliases=("battery",)),
            Column("voltage_v", required=False),
        ],
    )
    energy_j, voltage_v = table.numbers("energy_j").copy(), table.numbers("voltage_v")
    rows: dict[int, None] = {}
    for line, name in enumerate(table.texts("id")):
        row = site.devices.row_of.get(name)
        if row is None or row in rows:
            cause = "is not a device of this site" if row is None else "is listed twice"
            raise table.error(line, f"{name!r} {cause}")
        rows[row] = None
        if np.isnan(energy_j[line]) and voltage_v[line] >= 0:
            energy_j[line] = site.energy_from_voltage_j(row, voltage_v[line])
        if np.isnan(energy_j[line]):
            cause = "needs energy_j, or voltage_v with a capacitance_f or voltage_table"
            raise table.error(line, f"{name!r} {cause}")
        if not 0 <= energy_j[line] <= (capacity_j := site.devices.capacity_j[row]):
            raise table.error(line, f"{energy_j[line]:g} J is outside 0 to {capacity_j:g} J")
    return Reports.of(np.array(list(rows), dtype=np.int64), energy_j)
