"""`pbctl keys`."""

from typing import Annotated

import typer

from pb_controller.process.cli import SetOption, SiteArgument, overrides
from pb_proto.errors import RunError

_FOLDER_NAME = "keys"


def command(
    site_path: SiteArgument,
    all_devices: Annotated[
        bool,
        typer.Option("--devices", help="Give every device a key, to authenticate its reports."),
    ] = False,
    devices: Annotated[
        list[str] | None,
        typer.Option("--device", metavar="ID", help="Give this device a key; repeatable."),
    ] = None,
    renew: Annotated[
        list[str] | None,
        typer.Option(metavar="ID", help="Replace the key of this node, or of `controller`."),
    ] = None,
    set_: SetOption = None,
) -> None:
    """Make the keys with which the controller and the beacons sign the journal.

    It also turns signing on in the site file. Running it again adds only the missing keys.
    """
    from pb_controller.files.load import load_site, site_file
    from pb_controller.ledger.keygen import make_keys, turn_on

    site = load_site(site_path, overrides(set_))
    file = site_file(site_path)
    folder = site.settings.ledger.keys or file.parent / _FOLDER_NAME
    keyed = [*(devices or []), *(site.devices.ids if all_devices else ())]
    made = make_keys(site, folder, keyed, renew or [])
    counts = ", ".join(f"{holder} {count}" for holder, count in made.items() if count)
    print(f"New keys in {folder}: {counts or 'none were lacking'}")
    if site.settings.ledger.keys is None:
        if not turn_on(file, _FOLDER_NAME):
            raise RunError(f'{file}: add keys = "{_FOLDER_NAME}" under [ledger] yourself')
        print(f"Set ledger.keys in {file}")
    if made["beacons"]:
        print(
            "Give each beacon its key from beacons.secret.json; the controller needs none of them."
        )
    if made["devices"]:
        print("Give each device its key from devices.secret.json; reports without it are refused.")
    if made["controller"]:
        print("Give every beacon the controller's key from public.json.")
    if made.total():
        print("Then reload the controller.")
