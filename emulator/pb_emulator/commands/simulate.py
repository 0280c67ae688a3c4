"""`pbemu simulate`."""

import io
import json
from collections import Counter
from collections.abc import Iterable, Iterator
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from pb_controller.files.load import load_site
from pb_controller.files.output import write_output
from pb_controller.files.tables.writer import write_table
from pb_controller.planning.progress import Progress
from pb_controller.planning.terminal import show_progress
from pb_controller.plugins.loading import running_policy
from pb_controller.process.cli import JsonOption, SeedOption, SetOption, SiteArgument, overrides
from pb_emulator.api.run import Run, Traces, checked_warm_up, failure_warning, trace_columns
from pb_emulator.simulation import SLOTS, WARM_UP_SLOTS, Result, Step, steps, tally
from pb_emulator.truth import ScenarioOption, load_truth
from pb_proto.errors import InputError

_SHOWN_EVENTS = 12


def command(
    site_path: SiteArgument,
    slots: Annotated[int, typer.Option(min=1, help="How many slots to run.")] = SLOTS,
    warm_up: Annotated[
        int | None,
        typer.Option(min=0, help=f"Slots left out of the means: {WARM_UP_SLOTS}, or half the run."),
    ] = None,
    policy: Annotated[
        str | None, typer.Option(help="predictive, lp, approx, or your own as module:name.")
    ] = None,
    scenario: ScenarioOption = None,
    traces: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write each slot's powers and batteries: .csv or .npz."),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="PNG", help="Draw the batteries and powers over time.")
    ] = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
    set_: SetOption = None,
) -> None:
    """Run the controller's core against emulated nodes, with no broker, as fast as it goes."""
    warm_up = checked_warm_up(slots, warm_up, "--warm-up")
    # Whatever would keep the results from being written is found before the run.
    _check_output("--traces", traces, (".csv", ".npz"))
    _check_output("--plot", plot, (".png",))
    if plot is not None:
        import_module("matplotlib")
    site = load_site(site_path, overrides(set_, control__policy=policy))
    name = site.settings.control.policy
    truth = load_truth(site, scenario, seed)
    kept = Traces(site, slots) if traces or plot else None

    with running_policy(site.settings) as decider, show_progress() as progress:
        run = _reporting(steps(site, truth, slots, decider), slots, progress)
        result = tally(kept.recording(run) if kept else run, warm_up)

    if as_json:
        events = [event.model_dump(exclude={"v"}) for event in result.events]
        print(json.dumps(vars(result) | {"outage": result.outage, "events": events}))
    else:
        print(f"{name}, slots {warm_up + 1} to {slots}")
        _print_result(result)
    if warning := failure_warning(result, slots):
        typer.echo(f"warning: {warning}", err=True)
    if kept:
        _write(kept.as_run(name, seed, warm_up, result), kept.arrays, traces, plot)


def _check_output(flag: str, path: Path | None, suffixes: tuple[str, ...]) -> None:
    if path is None:
        return
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise InputError(f"{flag} {path}: give a file name that ends in {' or '.join(suffixes)}")
    if not path.parent.is_dir():
        raise InputError(f"{flag} {path}: there is no folder {path.parent}")


def _reporting(run: Iterable[Step], slots: int, progress: Progress) -> Iterator[Step]:
    for step in run:
        progress("simulating", step.slot / slots)
        yield step


def _print_result(result: Result) -> None:
    print(f"mean power  {result.mean_power_w:.2f} W")
    print(
        f"outage      {result.outage:.3%} ({result.outages} of {result.device_slots} device-slots)"
    )
    if result.least_tag_rate is not None:
        print(f"tags        the worst sent at {result.least_tag_rate:.0%} of its wanted rate")
    print(f"rejected    {result.reports_rejected} of {result.reports} reports")
    # The first event of each kind about each node is shown; the rest repeat it.
    firsts = {(event.kind, event.id): event for event in reversed(result.events)}
    for event in sorted(firsts.values(), key=lambda event: event.slot or 0)[:_SHOWN_EVENTS]:
        subject = f"{event.kind} {event.id}" if event.id else event.kind
        print(f"  slot {event.slot}: {subject}: {event.reason}")
    counts = Counter(event.kind for event in result.events)
    print("events      " + (", ".join(f"{n} {kind}" for kind, n in counts.items()) or "none"))


def _write(run: Run, arrays: dict[str, Any], traces: Path | None, plot: Path | None) -> None:
    if traces is not None and traces.suffix.lower() == ".csv":
        columns = trace_columns(run)
        write_table(traces, list(columns), zip(*columns.values(), strict=True))
    elif traces is not None:
        archive = io.BytesIO()
        site = run.site
        np.savez(
            archive,
            time_s=run.time_s,
            beacon_ids=site.beacons.ids,
            device_ids=site.devices.ids,
            **arrays,
        )
        write_output(traces, archive.getvalue())
    if plot is not None:
        from pb_controller.api.figures import as_png

        write_output(plot, as_png(run.plot()))
    for path in filter(None, (traces, plot)):
        typer.echo(f"Wrote {path}", err=True)
