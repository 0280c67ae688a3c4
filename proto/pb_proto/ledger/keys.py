"""The folder of keys. Each kind of secret has its own file, to go only where it is needed."""

from pathlib import Path
from typing import Literal, TypeVar

from pb_proto.errors import InputError
from pb_proto.mqtt.messages import BadMessage, Hex32, Payload
from pb_proto.tables.encoding import decode
from pb_proto.tables.files import read_bytes

PUBLIC_FILE = "public.json"
CONTROLLER = "controller"  # also its id within its own file
_MAX_FILE_MB = 256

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


def read_public(folder: Path) -> PublicKeys:
    return _read(folder / PUBLIC_FILE, PublicKeys)


def read_secrets(folder: Path | None, holder: Holder) -> dict[str, str]:
    """By id; nothing on a site without keys. A missing file is an error, never "no keys"."""
    return {} if folder is None else _read(secret_file(folder, holder), SecretKeys).keys


File = TypeVar("File", PublicKeys, SecretKeys)


def _read(path: Path, kind: type[File]) -> File:
    try:
        text = decode(read_bytes(path, _MAX_FILE_MB), path).text  # as an editor may have saved it
        return kind.decode(text.encode(errors="replace"), _MAX_FILE_MB << 20)
    except BadMessage as error:
        raise InputError(f"is not as `pbctl keys` writes it: {error}", path) from None
    except InputError as error:
        raise InputError(
            f"{error} (ledger.keys names the folder that `pbctl keys` makes)"
        ) from None
