"""Credentials and TLS for the broker. No secret is ever quoted."""

import os
import ssl
from pathlib import Path

from pb_proto.errors import InputError
from pb_proto.mqtt.settings import MqttSettings

PASSWORD_CREDENTIAL = "mqtt-password"
_MAX_PASSWORD_BYTES = 4096


def password(settings: MqttSettings) -> str | None:
    """From `password_file`, else `password`, else the systemd credential."""
    path = settings.password_file
    if settings.username is None:
        if path or settings.password:
            raise InputError("a password needs mqtt.username")
        return None
    if path is None and settings.password is not None:
        return settings.password.get_secret_value()
    if path is None:
        folder = os.environ.get("CREDENTIALS_DIRECTORY")
        if folder is None or not Path(folder, PASSWORD_CREDENTIAL).exists():
            return None
        path = Path(folder, PASSWORD_CREDENTIAL)
    try:
        with _existing(path, "password_file").open("rb") as file:
            return file.read(_MAX_PASSWORD_BYTES).decode("utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise InputError(f"the password cannot be read: {error.strerror}", path) from None
    except UnicodeDecodeError:
        raise InputError("the password file should be saved as UTF-8", path) from None


def tls_context(settings: MqttSettings) -> ssl.SSLContext | None:
    """It always verifies the broker's certificate and name."""
    if settings.key_file and not settings.cert_file:
        raise InputError("mqtt.key_file needs mqtt.cert_file")
    if not settings.endpoint.tls:
        return None
    ca_file = settings.ca_file
    cert_file = settings.cert_file
    key_file = settings.key_file
    try:
        context = ssl.create_default_context(cafile=ca_file and _existing(ca_file, "ca_file"))
    except OSError as error:
        raise InputError(f"mqtt.ca_file is no readable PEM certificate: {error}", ca_file) from None
    if cert_file is not None:
        try:
            # An empty passphrase makes an encrypted key fail rather than prompt.
            context.load_cert_chain(
                _existing(cert_file, "cert_file"), key_file and _existing(key_file, "key_file"), ""
            )
        except OSError as error:
            cause = f"mqtt.cert_file and key_file are no matching, unencrypted PEM pair: {error}"
            raise InputError(cause, cert_file) from None
    return context


def _existing(path: Path, key: str) -> Path:
    if not path.is_file():
        raise InputError(f"mqtt.{key} is not a file", path)
    return path
