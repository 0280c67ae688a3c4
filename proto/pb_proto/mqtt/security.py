"""Credentials and TLS for the broker, and their failures in words. No secret is ever quoted."""

import os
import socket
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
    if not (settings.tls or settings.ca_file or settings.cert_file):
        return None
    ca_file, cert_file, key_file = settings.ca_file, settings.cert_file, settings.key_file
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


def explain_refusal(reason: str, settings: MqttSettings, has_password: bool) -> str:
    if "authorized" in reason or "password" in reason:
        cause = f"wrong username or password for {settings.username!r}"
        if settings.username is None:
            cause = "it wants mqtt.username and a password"
        elif not has_password:
            cause = f"no password is set for {settings.username!r}; give mqtt.password_file"
        return f"the broker refused the login (not authorized): {cause}"
    if "protocol" in reason.lower():
        return f"the broker does not speak MQTT {settings.protocol}: change mqtt.protocol"
    return f"the broker refused the connection: {reason}"


def explain_failure(error: BaseException | str | None, settings: MqttSettings) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        cause = error.verify_message
        return f"the broker's TLS certificate is not trusted ({cause}): check mqtt.ca_file and host"
    if isinstance(error, socket.gaierror):
        return f"the name {settings.host!r} cannot be resolved"
    if isinstance(error, ConnectionRefusedError):
        return "connection refused: is the broker running?"
    if isinstance(error, TimeoutError):
        return "the broker does not answer"
    detail = f" ({error})" if error else ""
    if isinstance(error, OSError) and not isinstance(error, ssl.SSLError | ConnectionError):
        return f"the broker cannot be reached{detail}"
    if settings.tls or settings.ca_file or settings.cert_file:
        return (
            f"the TLS handshake failed{detail}: the port may not speak TLS, or the broker "
            "refuses this client certificate or wants one (mqtt.cert_file)"
        )
    return f"the broker hung up before the login{detail}: does this port expect TLS?"
