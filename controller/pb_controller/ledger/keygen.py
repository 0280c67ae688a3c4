"""Make the keys that a site lacks. No key is replaced unasked, and no public key is dropped."""

import os
import re
import secrets
import tomllib
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import tomli_w

from pb_controller.files.keys import read_public, read_secrets
from pb_controller.files.output import write_output
from pb_controller.files.tables.files import write_bytes
from pb_controller.model.site import Site
from pb_proto.errors import InputError
from pb_proto.ledger.keys import (
    CONTROLLER,
    PUBLIC_FILE,
    Holder,
    PublicKeys,
    SecretKeys,
    secret_file,
)
from pb_proto.ledger.signing import Signer

_HOLDERS: tuple[Holder, ...] = ("controller", "beacons", "devices")
_KEY_BYTES = 32


def make_keys(
    site: Site, folder: Path, devices: Collection[str], renew: Collection[str]
) -> Counter[Holder]:
    """Keys for the controller, every beacon and `devices`. Returns how many were made."""
    public = read_public(folder) if (folder / PUBLIC_FILE).exists() else PublicKeys()
    held = {
        holder: read_secrets(folder, holder) if secret_file(folder, holder).exists() else {}
        for holder in _HOLDERS
    }
    for name in set(devices).difference(site.devices.ids):
        raise InputError(f"--device {name}: the site has no such device")
    for name in set(renew).difference(site.beacons.ids, held["devices"], [CONTROLLER]):
        raise InputError(f"--renew {name}: no beacon or keyed device has that id")

    # Devices share their secret with the controller, and have no public key.
    public_keys = {"controller": {CONTROLLER: public.controller}, "beacons": public.beacons}
    # A beacon's secret is meant to leave this folder, so its public key says whether it has one.
    wanted: dict[Holder, list[str]] = {
        "controller": [CONTROLLER] if CONTROLLER in renew or not public.controller else [],
        "beacons": [n for n in site.beacons.ids if n in renew or not public.beacons.get(n)],
        "devices": [n for n in devices if n not in held["devices"]]
        + [n for n in renew if n in held["devices"]],
    }
    is_new = not public.controller
    folder.mkdir(parents=True, exist_ok=True)
    for holder, names in wanted.items():
        replaces = False
        for name in dict.fromkeys(names):
            # A secret whose public key was lost is still on its node, so it is listed again.
            if name in renew or name not in held[holder]:
                replaces = replaces or name in held[holder]
                held[holder][name] = secrets.token_hex(_KEY_BYTES)
            if holder in public_keys:
                public_key = Signer(held[holder][name]).public_key
                public_keys[holder].setdefault(name, []).insert(0, public_key)
        if names or (is_new and not secret_file(folder, holder).exists()):
            _write_secret(secret_file(folder, holder), SecretKeys(keys=held[holder]), replaces)
    # It only ever gains keys, so there is nothing in the old file to keep.
    write_bytes(folder / PUBLIC_FILE, public.model_dump_json(indent=1).encode() + b"\n")
    return Counter({holder: len(set(names)) for holder, names in wanted.items()})


def turn_on(site_file: Path, folder_name: str) -> bool:
    """Add `ledger.keys` to the file, comments and all. False if that takes more than a line."""
    with suppress(ValueError, OSError, InputError):
        text = site_file.read_bytes().decode()
        line = tomli_w.dumps({"keys": folder_name}).strip()
        ending = "\r\n" if "\r\n" in text else "\n"
        changed, found = re.subn(r"(?m)^\[ledger\][^\r\n]*", rf"\g<0>{ending}{line}", text, count=1)
        if not found:
            changed = ending.join([text.rstrip(), "", "[ledger]", line, ""])
        before = tomllib.loads(text.removeprefix("\ufeff"))
        after = tomllib.loads(changed.removeprefix("\ufeff"))
        if after == before | {"ledger": before.get("ledger", {}) | {"keys": folder_name}}:
            write_output(site_file, changed.encode())
            return True
    return False


def _write_secret(path: Path, keys: SecretKeys, keep_old: bool) -> None:
    write = write_output if keep_old else write_bytes
    mask = os.umask(0o077)  # so that not even the draft can be read by others
    try:
        write(path, keys.model_dump_json(indent=1).encode() + b"\n")
    finally:
        os.umask(mask)
