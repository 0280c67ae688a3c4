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


def make_keys(
    site: Site, folder: Path, devices: Collection[str], renew: Collection[str]
) -> Counter[Holder]:
    """Keys for the controller, every beacon and `devices`. Returns how many were made."""
    public = read_public(folder) if (folder / PUBLIC_FILE).exists() else PublicKeys()
    holders: tuple[Holder, ...] = ("controller", "beacons", "devices")
    held = {
        holder: read_secrets(folder, holder) if secret_file(folder, holder).exists() else {}
        for holder in holders
    }
    for name in set(devices).difference(site.devices.ids):
        raise InputError(f"--device {name}: the site has no such device")
    for name in set(renew).difference(site.beacons.ids, held["devices"], [CONTROLLER]):
        raise InputError(f"--renew {name}: no beacon or keyed device has that id")
    # A beacon's secret is meant to leave this folder, so its public key says whether it has one.
    signers = {"controller": {CONTROLLER: public.controller}, "beacons": public.beacons}
    wanted: dict[Holder, list[str]] = {
        "controller": [CONTROLLER] if CONTROLLER in renew or not public.controller else [],
        "beacons": [n for n in site.beacons.ids if n in renew or not public.beacons.get(n)],
        "devices": [n for n in devices if n not in held["devices"]]
        + [n for n in renew if n in held["devices"]],
    }
    is_new = not public.controller
    folder.mkdir(parents=True, exist_ok=True)
    for holder, names in wanted.items():
        for name in names:
            held[holder][name] = key = secrets.token_hex(32)
            if holder in signers:
                signers[holder].setdefault(name, []).insert(0, Signer(key).public_key)
        if names or is_new:
            _write_secret(secret_file(folder, holder), SecretKeys(keys=held[holder]))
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
        before, after = (tomllib.loads(each.removeprefix("\ufeff")) for each in (text, changed))
        if after == before | {"ledger": before.get("ledger", {}) | {"keys": folder_name}}:
            write_bytes(site_file, changed.encode())
            return True
    return False


def _write_secret(path: Path, keys: SecretKeys) -> None:
    mask = os.umask(0o077)  # so that not even the draft can be read by others
    try:
        write_bytes(path, keys.model_dump_json(indent=1).encode() + b"\n")
    finally:
        os.umask(mask)
