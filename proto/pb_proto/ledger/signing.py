"""Ed25519, in hex. The only user of `cryptography`: import it only for a site with keys."""

from collections.abc import Iterable
from contextlib import suppress

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey


class Signer:
    def __init__(self, secret_key: str) -> None:
        self._key = Ed25519PrivateKey.from_private_bytes(bytes.fromhex(secret_key))
        self.public_key = self._key.public_key().public_bytes_raw().hex()

    def sign(self, site_name: str, block_hash: str) -> str:
        return self._key.sign(_message(site_name, block_hash)).hex()


def signed_by(public_keys: Iterable[str], signature: str, site_name: str, block_hash: str) -> bool:
    """Whether one of these keys made the signature."""
    for key in public_keys:
        with suppress(InvalidSignature, ValueError):
            Ed25519PublicKey.from_public_bytes(bytes.fromhex(key)).verify(
                bytes.fromhex(signature), _message(site_name, block_hash)
            )
            return True
    return False


def _message(site_name: str, block_hash: str) -> bytes:
    return f"pb-block-1/{site_name}/{block_hash}".encode()
