"""`pbemu equipment`."""

from typing import Annotated

import typer

from pb_controller.process.cli import (
    HostOption,
    PortOption,
    SeedOption,
    SetOption,
    SiteArgument,
    overrides,
)
from pb_emulator.nodes.hosting import IdOption
from pb_emulator.truth import ScenarioOption


def command(
    site_path: SiteArgument,
    ids: IdOption = None,
    listen: Annotated[
        str, typer.Option(help="Where readers and generators listen, each on its address's port.")
    ] = "127.0.0.1",
    scenario: ScenarioOption = None,
    seed: SeedOption = 0,
    host: HostOption = None,
    port: PortOption = None,
    set_: SetOption = None,
) -> None:
    """Serve the plugs, readers and generators that the beacon table names, for `pbctl agent`."""
    import asyncio
    import signal
    from contextlib import suppress

    import structlog

    from pb_controller.agent.equipment import driven_rows
    from pb_controller.files.load import load_site
    from pb_controller.process.logs import configure_logs
    from pb_emulator.equipment.bench import Bench
    from pb_emulator.truth import load_truth

    configure_logs()
    log = structlog.get_logger()
    site = load_site(site_path, overrides(set_, mqtt__host=host, mqtt__port=port))
    bench = Bench(load_truth(site, scenario, seed), driven_rows(site, ids or []), listen)
    bench.on_change.append(lambda name, level_w: log.info("radiating", id=name, power_w=level_w))

    async def serve() -> None:
        serving = asyncio.create_task(bench.run(lambda: log.info("serving")))
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, serving.cancel)
        with suppress(asyncio.CancelledError):
            await serving

    asyncio.run(serve())
