"""The keys that a running controller holds."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from pb_controller.files.keys import read_public, read_secrets
from pb_controller.model.settings.site import Settings
from pb_proto.errors import InputError
from pb_proto.ledger.keys import CONTROLLER, PUBLIC_FILE, secret_file

if TYPE_CHECKING:
    from pb_proto.ledger.signing import Signer


@dataclass(frozen=True)
class Keyring:
    """Empty on a plain site."""

    signer: "Signer | None" = None
    beacons: dict[str, list[str]] = field(default_factory=dict)  # public, newest first
    devices: dict[str, str] = field(default_factory=dict, repr=False)


def load_keyring(settings: Settings) -> Keyring:
    if (folder := settings.ledger.keys) is None:
        return Keyring()
    from pb_proto.ledger.signing import Signer

    public = read_public(folder)
    secret = read_secrets(folder, "controller").get(CONTROLLER)
    if secret is None or (signer := Signer(secret)).public_key not in public.controller[:1]:
        cause = f"does not hold the controller's key that {PUBLIC_FILE} lists first"
        raise InputError(cause, secret_file(folder, "controller"))
    return Keyring(signer, public.beacons, read_secrets(folder, "devices"))
