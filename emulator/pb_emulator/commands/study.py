"""`pbemu study`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, fields
from pathlib import Path
from typing import Annotated, Any

import typer

from pb_emulator.simulation import SLOTS
from pb_emulator.truth import ScenarioOption, load_truth
from pb_proto.errors import InputError, RunError

_MOST_BEACONS = 200
_CONNECT_S = 10


def command(
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for tables and pictures.")
    ] = Path("study"),
    seeds: Annotated[int, typer.Option(min=1, max=10_000, help="Runs for each point.")] = 12,
    beacons: Annotated[
        str, typer.Option(help="The numbers of beacons to try, with commas. 15 is always added.")
    ] = "4,6,9,12,20",
    thresholds: Annotated[
        str, typer.Option(help="The thresholds to try, in J, with commas. 0.25 is always added.")
    ] = "0.1,0.4,0.6,0.8",
    quick: Annotated[
        bool, typer.Option("--quick", help="No sweeps: only 15 beacons at 0.25 J.")
    ] = False,
    slots: Annotated[int, typer.Option(min=2, help="The length of a run.")] = SLOTS,
    devices: Annotated[
        Path | None, typer.Option(help="A table of positions. Default: random for each seed.")
    ] = None,
    scenario: ScenarioOption = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(metavar="MODULE:NAME", help="Your own policy, beside ours; repeatable."),
    ] = None,
    jobs: Annotated[int | None, typer.Option(min=1, help="Processes. Default: all cores.")] = None,
    dask: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's cluster.")
    ] = None,
) -> None:
    """Redraw the paper's figures, with this controller on the same axes."""
    from pb_controller.files.load import read_devices
    from pb_controller.model.settings.control import PAPER_THRESHOLD_J
    from pb_controller.planning.terminal import show_progress
    from pb_controller.plugins.loading import running_policy
    from pb_emulator.study import figures
    from pb_emulator.study import trials as runs
    from pb_emulator.study.points import summarise

    settings = runs.default_settings()
    counts = [] if quick else _numbers("--beacons", beacons, int, 1, _MOST_BEACONS)
    capacity_j = settings.device.capacity_j
    thresholds_j = [] if quick else _numbers("--thresholds", thresholds, float, 0, capacity_j)
    already_run = runs.POLICIES_OF_METHOD["optimized"]
    own = [name for name in dict.fromkeys(policy or []) if name not in already_run]
    for name in own:
        with running_policy(settings, name):
            pass  # One that cannot be loaded is refused before the long run.
    devices_m = None if devices is None else read_devices(devices, settings).position_m
    smallest = runs.planned_site(0, min([*counts, runs.PAPER_BEACONS]), "kmeans", devices_m)
    truth = load_truth(smallest, scenario, 0)
    study = runs.Study(seeds, counts, thresholds_j, slots, truth.scenario, devices_m, own)
    output.mkdir(parents=True, exist_ok=True)

    trials = []
    job_count = len(study.jobs())
    with _backend(dask), show_progress() as progress:
        progress("simulating", 0.0)
        for done, found in enumerate(study.run(jobs or -1), 1):
            trials += found
            progress("simulating", done / job_count)
    trials.sort(key=astuple)
    points = summarise(trials)
    _write(output / "trials.csv", trials)
    _write(output / "summary.csv", points)
    if not quick:
        sites = {
            method: runs.planned_site(0, runs.PAPER_BEACONS, method, devices_m)
            for method in reversed(runs.POLICIES_OF_METHOD)
        }
        figures.draw_placements(sites, output / "placement.png")
        figures.draw_thresholds(points, settings.beacon.max_power_w, output / "threshold.png")
        figures.draw_counts(points, settings.beacon.max_power_w, output / "beacons.png")

    print(f"{runs.PAPER_BEACONS} beacons, {PAPER_THRESHOLD_J} J, {seeds} seeds; 95% intervals")
    at = {(p.method, p.policy, p.beacons, p.threshold_j): p for p in points}
    labels = {series: style[0] for series, style in figures.series_of(points).items()}
    width = max(map(len, labels.values())) + 2
    for series, label in labels.items():
        point = at[*series, runs.PAPER_BEACONS, PAPER_THRESHOLD_J]
        power = f"{point.power_w:6.2f}"
        outage = f"{point.outage:7.3%}"
        if seeds > 1:
            power += f" +-{point.power_ci_w:5.2f}"
            outage += f" +-{point.outage_ci:7.3%}"
        print(f"{label:{width}}{power} W   outage {outage}")
    print(f"{'steady-state optimum of optimized':{width}}{point.steady_power_w:6.2f} W")
    for name in own:
        if failures := sum(trial.policy_failures for trial in trials if trial.policy == name):
            typer.echo(
                f"warning: {name} failed in {failures} slots, which predictive decided; "
                f"`pbemu simulate --policy {name}` says why",
                err=True,
            )
    typer.echo(f"Wrote {output}", err=True)


def _numbers(flag: str, text: str, kind: Any, least: float, most: float) -> list[Any]:
    try:
        numbers = [kind(part) for part in text.split(",")]
    except ValueError:
        numbers = []
    if not numbers or not all(least <= number <= most for number in numbers):
        raise InputError(f"{flag} {text}: give numbers from {least:g} to {most:g}, with commas")
    return numbers


def _write(path: Path, rows: list[Any]) -> None:
    from pb_controller.files.tables.writer import write_table

    write_table(path, [part.name for part in fields(rows[0])], map(astuple, rows))


@contextmanager
def _backend(address: str | None) -> Iterator[None]:
    if address is None:
        yield
        return
    from distributed import Client
    from joblib import parallel_config

    try:
        client = Client(address, timeout=_CONNECT_S)  # type: ignore[no-untyped-call]
        client.wait_for_workers(1, _CONNECT_S)
    except (OSError, ValueError) as error:
        raise RunError(f"no Dask scheduler with a worker answers at {address}: {error}") from None
    with client, parallel_config("dask"):
        yield
