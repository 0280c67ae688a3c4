"""`pbctl allocate`."""

import json
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pb_controller.process.cli import JsonOption, SetOption, SiteArgument, overrides
from pb_proto.errors import InputError

if TYPE_CHECKING:
    from pb_controller.core.inputs import Reports
    from pb_controller.model.site import Site

_MAX_LINES = 40
_PERCENT = ("battery_pct", "soc_pct", "state_of_charge_pct", "level_pct", "percent")


def command(
    site_path: SiteArgument,
    batteries: Annotated[
        Path,
        typer.Option(metavar="TABLE", help="Columns: id, and energy_j, voltage_v or charge_pct."),
    ],
    policy: Annotated[
        str | None, typer.Option(help="predictive, lp, approx, or your own as MODULE:NAME.")
    ] = None,
    as_json: JsonOption = False,
    set_: SetOption = None,
) -> None:
    """Compute the beacons' powers once, from a table of battery readings. Needs no broker."""
    from pb_controller.core.inputs import Inputs
    from pb_controller.core.slot import run_slot
    from pb_controller.core.state import initial_state
    from pb_controller.core.troubles import Trouble
    from pb_controller.files.load import load_site
    from pb_controller.planning.wording import counted
    from pb_controller.plugins.loading import running_policy
    from pb_controller.solvers.solve import preload

    site = load_site(site_path, overrides(set_, control__policy=policy))
    reports = _read_batteries(batteries, site)
    if missing := len(site.devices) - len(reports.device):
        note = f"{batteries} has no reading for {counted(missing, 'device')}: taken as never heard"
        typer.echo(note, err=True)
    preload(len(site.devices), len(site.beacons))
    with running_policy(site.settings) as chosen_policy:
        started = time.perf_counter()
        inputs = Inputs.plain(site, 1, reports, elapsed_slots=0.0, held_slots=0.0)
        outcome = run_slot(site, initial_state(site), inputs, policy=chosen_policy)
        solve_s = time.perf_counter() - started
    if outcome.policy_failure:
        typer.echo(f"warning: {outcome.policy_failure}", err=True)

    setpoints = outcome.setpoints
    short = outcome.shortfall_j.nonzero()[0]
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
        print(json.dumps(result))
        return
    print(
        f"{setpoints.mean_w.sum():.4g} W in all; {counted(len(short), 'device')} short of energy; "
        f"solved in {solve_s:.3f} s"
    )
    for name, level_w, duty in beacons[:_MAX_LINES]:
        print(f"  {name}  {level_w:.4f} W" + f" for {duty:.0%} of the slot" * (duty < 1))
    for name, reason in reasons.items():
        print(f"  {name} is {reason}")
    if max(len(beacons), len(short)) > _MAX_LINES:
        print("  ... --json lists them all")


def _read_batteries(path: Path, site: "Site") -> "Reports":
    import numpy as np

    from pb_controller.commands._readings import usable_energy_j
    from pb_controller.core.inputs import Reports
    from pb_controller.files.tables.reader import Column, read_table

    battery = ("battery", "batt", "bat", "stored", "remaining", "level")
    columns = [
        Column("id", "id"),
        Column("energy_j", required=False, aliases=("battery",), qualifiers=battery),
        Column("voltage_v", required=False, new_aliases=("battery_v", "vbat"), qualifiers=battery),
        Column("charge_pct", required=False, new_aliases=_PERCENT, qualifiers=battery, is_new=True),
    ]
    table = read_table(path, columns, site.settings.tables, sheet_names=("batteries", "readings"))
    if not any(table.has(column.name) for column in columns[1:]):
        raise InputError("needs a column energy_j, voltage_v or charge_pct", path)
    energy_j = table.numbers("energy_j")
    voltage_v = table.numbers("voltage_v")
    charge_pct = table.numbers("charge_pct")
    rows = []
    for index, name in enumerate(table.texts("id")):
        row = site.devices.row_of.get(name)
        if row is None:
            raise table.error(index, f"{name!r} is not a device of this site")
        rows.append(row)
        if np.isnan(energy_j[index]) and np.isnan(voltage_v[index]):
            if np.isnan(charge_pct[index]):
                raise table.error(index, f"{name!r} needs energy_j, voltage_v or charge_pct")
            energy_j[index] = charge_pct[index] / 100 * site.devices.capacity_j[row]
        try:
            energy_j[index] = usable_energy_j(site, row, energy_j[index], voltage_v[index])
        except ValueError as error:
            raise table.error(index, f"{name!r}: {error}") from None
    return Reports.of(np.array(rows, dtype=np.int64), energy_j)
