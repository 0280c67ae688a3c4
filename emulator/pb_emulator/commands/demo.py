"""`pbemu demo`."""

import os
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from pb_controller.files.load import load_site
from pb_controller.process.cli import SeedOption, SetOption, overrides
from pb_emulator.truth import ScenarioOption, load_truth

BUILT_IN_SITE = Path(__file__).parents[1] / "demo" / "site"
_SLOTS_PER_S, _NODE_SLOTS_PER_S = 8.0, 1500.0  # what a small machine keeps up with
_AMQTT_PACE = 0.25  # the embedded broker is that much slower
_SLOTS = 240


class Broker(StrEnum):
    AUTO = "auto"
    MOSQUITTO = "mosquitto"
    AMQTT = "amqtt"


def command(
    site_path: Annotated[
        Path | None, typer.Argument(metavar="SITE", help="Default: 64 devices, 15 beacons.")
    ] = None,
    slots: Annotated[
        int | None,
        typer.Option(min=0, help="How long to run; 0 until Ctrl-C. Default: 240, or 60 on amqtt."),
    ] = None,
    speed: Annotated[
        float | None,
        typer.Option(help="Site seconds per real one. Default: 8 slots a second, or 2 on amqtt."),
    ] = None,
    policy: Annotated[str | None, typer.Option(help="predictive, lp or approx.")] = None,
    scenario: ScenarioOption = None,
    seed: SeedOption = 0,
    broker: Annotated[Broker, typer.Option(help="auto prefers Mosquitto.")] = Broker.AUTO,
    http_port: Annotated[
        int, typer.Option(min=0, max=65535, help="The dashboard's port; 0 takes a free one.")
    ] = 0,
    set_: SetOption = None,
) -> None:
    """Run a whole site on a private broker: controller, beacons and devices, at high speed."""
    from dataclasses import replace

    from pb_controller.process.logs import configure_logs
    from pb_emulator.demo.broker import find_mosquitto
    from pb_emulator.demo.run import run_demo

    configure_logs(quiet=True)
    site = load_site(
        site_path or BUILT_IN_SITE, overrides(set_, speed=speed, control__policy=policy)
    )
    pace = 1.0 if broker != Broker.AMQTT and find_mosquitto() else _AMQTT_PACE
    if speed is None and site.settings.speed == 1 and "PB_SPEED" not in os.environ:
        slots_per_s = min(_SLOTS_PER_S, _NODE_SLOTS_PER_S / (len(site.devices) + len(site.beacons)))
        faster = {"speed": round(site.settings.control.slot_s * slots_per_s * pace, 3)}
        site = replace(site, settings=site.settings.model_copy(update=faster))
    load_truth(site, scenario, seed)  # a bad scenario is bad input here, not a child's failure
    arguments: list[object] = ["--seed", seed]
    if scenario is not None:
        arguments += ["--scenario", scenario.absolute()]
    slots = round(_SLOTS * pace) if slots is None else slots
    run_demo(site, slots, broker, http_port, arguments)
