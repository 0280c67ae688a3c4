"""`pbemu beacon`."""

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
from pb_emulator.nodes.beacon import BeaconHost
from pb_emulator.nodes.hosting import IdOption, ShareOption, hosted_rows
from pb_emulator.truth import ScenarioOption, load_truth


def command(
    site_path: SiteArgument,
    ids: IdOption = None,
    share: ShareOption = None,
    scenario: ScenarioOption = None,
    seed: SeedOption = 0,
    host: HostOption = None,
    port: PortOption = None,
    speed: SpeedOption = None,
    set_: SetOption = None,
) -> None:
    """Run emulated beacons, one or many, until SIGTERM or Ctrl-C."""
    configure_logs()
    site = load_site(site_path, overrides(set_, mqtt__host=host, mqtt__port=port, speed=speed))
    BeaconHost(load_truth(site, scenario, seed), hosted_rows(site.beacons, ids, share)).run()
