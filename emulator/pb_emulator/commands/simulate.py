"""`pbemu simulate`."""

import json
from collections import Counter
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import track

from pb_controller.files.load import load_site
from pb_controller.process.cli import JsonOption, SeedOption, SetOption, SiteArgument, overrides
from pb_emulator.simulation import SLOTS, WARM_UP_SLOTS, steps, tally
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
    policy: Annotated[str | None, typer.Option(help="predictive, lp or approx.")] = None,
    scenario: ScenarioOption = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
    set_: SetOption = None,
) -> None:
    """Run the controller's core against emulated nodes, with no broker, as fast as it goes."""
    warm_up = min(WARM_UP_SLOTS, slots // 2) if warm_up is None else warm_up
    if warm_up >= slots:
        raise InputError(f"--warm-up {warm_up} leaves none of the {slots} slots to measure")
    site = load_site(site_path, overrides(set_, control__policy=policy))
    console, run = Console(stderr=True), steps(site, load_truth(site, scenario, seed), slots)
    if console.is_terminal:
        run = iter(track(run, "simulating", slots, console=console, transient=True))
    result = tally(run, warm_up)
    if as_json:
        events = [event.model_dump(exclude={"v"}) for event in result.events]
        return print(json.dumps(vars(result) | {"outage": result.outage, "events": events}))
    print(f"{site.settings.control.policy}, slots {warm_up + 1} to {slots}")
    print(f"mean power  {result.mean_power_w:.2f} W")
    print(
        f"outage      {result.outage:.3%} ({result.outages} of {result.device_slots} device-slots)"
    )
    print(f"rejected    {result.reports_rejected} of {result.reports} reports")
    # The first event of each kind about each node tells the story; the rest repeat it.
    firsts = {(event.kind, event.id): event for event in reversed(result.events)}
    for event in sorted(firsts.values(), key=lambda event: event.slot or 0)[:_SHOWN_EVENTS]:
        print(f"  slot {event.slot}: {event.kind} {event.id or ''}: {event.reason}")
    counts = Counter(event.kind for event in result.events)
    return print(
        "events      " + (", ".join(f"{n} {kind}" for kind, n in counts.items()) or "none")
    )
