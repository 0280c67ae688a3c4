"""The folder of keys. Each kind of secret has its own file, to go only where it is needed."""

from pathlib import Path
from typing import Literal

from pb_proto.mqtt.messages import Hex32, Payload

PUBLIC_FILE = "public.json"
CONTROLLER = "controller"  # also its id within its own file

Holder = Literal["controller", "beacons", "devices"]


class PublicKeys(Payload):
    """Each signer's keys, newest first. The former ones still check old blocks."""

    version: Literal[1] = 1
    controller: list[Hex32] = []
    beacons: dict[str, list[Hex32]] = {}


class SecretKeys(Payload):
    version: Literal[1] = 1
    keys: dict[str, Hex32] = {}


def secret_file(folder: Path, holder: Holder) -> Path:
    return folder / f"{holder}.secret.json"
