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
# What a small machine keeps up with.
_SLOTS_PER_S = 8.0
_NODE_SLOTS_PER_S = 1500.0
_AGENT_PACE = 0.125  # plugs' timers count tenths of a second, so a slot takes a second
_AMQTT_PACE = 0.25  # the embedded broker is that much slower
_SLOTS = 240


class Broker(StrEnum):
    AUTO = "auto"
    MOSQUITTO = "mosquitto"
    AMQTT = "amqtt"


def command(
    site_path: Annotated[
        Path | None,
        typer.Argument(
            metavar="SITE", help="A site, or `office`. Default: 64 devices, 15 beacons."
        ),
    ] = None,
    slots: Annotated[
        int | None,
        typer.Option(min=0, help="How long to run; 0 until Ctrl-C. Default: 30 s of slots."),
    ] = None,
    speed: Annotated[
        float | None,
        typer.Option(help="How many times faster than real time. Default: up to 8 slots a second."),
    ] = None,
    policy: Annotated[
        str | None, typer.Option(help="predictive, lp, approx, or your own as module:name.")
    ] = None,
    agent: Annotated[
        bool | None,
        typer.Option(
            help="--agent runs every beacon through `pbctl agent` and emulated equipment, and "
            "--no-agent none. By default only beacons that have a driver are run that way."
        ),
    ] = None,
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

    import numpy as np

    from pb_controller.process.logs import configure_logs
    from pb_emulator.demo.broker import LOOPBACK, find_mosquitto, free_port
    from pb_emulator.demo.run import run_demo
    from pb_emulator.equipment.assign import readdressed, with_every_kind

    configure_logs(quiet=True)
    site = load_site(_found(site_path), overrides(set_, speed=speed, control__policy=policy))
    if agent:
        site = with_every_kind(site)
    elif agent is not None:
        site = replace(site, beacons=replace(site.beacons, driver=np.full(len(site.beacons), "")))
    site = readdressed(site, LOOPBACK, free_port)
    pace = 1.0 if broker != Broker.AMQTT and find_mosquitto() else _AMQTT_PACE
    if any(site.beacons.driver != ""):
        pace = _AGENT_PACE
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


def _found(site_path: Path | None) -> Path:
    """A bare name that is no path of the user's may be that of a site that comes with the demo."""
    if site_path is None:
        return BUILT_IN_SITE
    shipped = BUILT_IN_SITE.parent / site_path.name
    is_name = len(site_path.parts) == 1 and not site_path.exists()
    # "site" is what the docs call the user's own folder, so it must not stand in for that.
    if is_name and shipped != BUILT_IN_SITE and (shipped / "site.toml").is_file():
        return shipped
    return site_path
