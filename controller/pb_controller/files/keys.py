"""Reading the key files that `pbctl keys` writes."""

from pathlib import Path
from typing import TypeVar

from pb_controller.files.tables.encoding import decode
from pb_controller.files.tables.files import read_bytes
from pb_proto.errors import InputError
from pb_proto.ledger.keys import (
    PUBLIC_FILE,
    Holder,
    PublicKeys,
    SecretKeys,
    secret_file,
)
from pb_proto.mqtt.messages import BadMessage

_MAX_FILE_MB = 256

File = TypeVar("File", PublicKeys, SecretKeys)


def read_public(folder: Path) -> PublicKeys:
    return _read(folder / PUBLIC_FILE, PublicKeys)


def read_secrets(folder: Path | None, holder: Holder) -> dict[str, str]:
    """By id; nothing on a site without keys. A missing file is an error, never "no keys"."""
    return {} if folder is None else _read(secret_file(folder, holder), SecretKeys).keys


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
