"""`pbemu device`."""

from typing import Annotated

import typer

from pb_controller.files.load import load_site
from pb_controller.process.cli import (
    HostOption,
    PortOption,
    SeedOption,
    SetOption,
    SiteArgument,
    SpeedOption,
    overrides,
)
from pb_controller.process.logs import configure_logs
from pb_emulator.nodes.device import DeviceHost
from pb_emulator.nodes.hosting import IdOption, ShareOption, hosted_rows
from pb_emulator.truth import ScenarioOption, load_truth, with_neighbours
from pb_proto.errors import InputError
from pb_proto.mqtt.messages import MAX_BATCH_REPORTS
from pb_proto.mqtt.topics import check_level


def command(
    site_path: SiteArgument,
    ids: IdOption = None,
    share: ShareOption = None,
    gateway: Annotated[
        str | None, typer.Option(help="Report in batches, as the gateway with this id.")
    ] = None,
    batch: Annotated[
        int, typer.Option(min=1, max=MAX_BATCH_REPORTS, help="Reports in a gateway's batch.")
    ] = 500,
    scenario: ScenarioOption = None,
    seed: SeedOption = 0,
    host: HostOption = None,
    port: PortOption = None,
    speed: SpeedOption = None,
    set_: SetOption = None,
) -> None:
    """Run emulated devices, one or many, until SIGTERM or Ctrl-C."""
    configure_logs()
    try:
        gateway = None if gateway is None else check_level(gateway)
    except ValueError as error:
        raise InputError(f"--gateway {error}") from None
    site = load_site(site_path, overrides(set_, mqtt__host=host, mqtt__port=port, speed=speed))
    rows = hosted_rows(site.devices, ids, share)
    truth = with_neighbours(load_truth(site, scenario, seed))
    if gateway is not None and truth.scenario.uplink is not None:
        raise InputError(
            "has an [uplink], so beacons relay the reports: leave out --gateway", scenario
        )
    DeviceHost(truth, rows, gateway, batch).run()
