"""The `[mqtt]` settings: how to reach the broker."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import (
    BeforeValidator,
    Field,
    SecretStr,
)

from pb_proto.section import Section, Whole


class MqttSettings(Section):
    host: str = Field("127.0.0.1", min_length=1)
    """The broker's name or address."""
    port: Whole = Field(1883, ge=1, le=65535)
    """The broker's port."""
    protocol: Annotated[Literal["3.1.1", "5"], BeforeValidator(str)] = "3.1.1"
    """The MQTT version."""
    keepalive_s: Whole = Field(15, ge=1, le=3600)
    """A silent connection is given up after one to two of these."""
    username: str | None = None
    """The name to log in with."""
    password: SecretStr | None = None
    """The password. Prefer `password_file`."""
    password_file: Path | None = None
    """A file that holds the password. The systemd credential `mqtt-password` is the fallback."""
    tls: bool = False
    """Use TLS, and verify the broker. Implied by `ca_file` or `cert_file`."""
    ca_file: Path | None = None
    """The authority that signed the broker's certificate; the system's when absent."""
    cert_file: Path | None = None
    """This client's certificate."""
    key_file: Path | None = None
    """The private key of that certificate."""
