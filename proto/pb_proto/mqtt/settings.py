"""The `[mqtt]` settings: how to reach the broker."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr

from pb_proto.mqtt.address import Endpoint, parse_address
from pb_proto.section import Section, Whole


def _check_address(text: str) -> str:
    parse_address(text)
    return text


def _check_client_id(text: str) -> str:
    if not text.isprintable():
        raise ValueError("should not hold control characters")
    return text


class MqttSettings(Section):
    host: Annotated[str, AfterValidator(_check_address)] = Field("127.0.0.1", min_length=1)
    """The broker: a name or address, `name:port`, or a `mqtt`, `mqtts`, `ws` or `wss` URL."""
    port: Whole = Field(1883, ge=1, le=65535)
    """The broker's port, unless `host` names one. A URL's scheme sets the default."""
    client_id: Annotated[str, AfterValidator(_check_client_id)] = Field(
        "pb", min_length=1, max_length=100
    )
    """The start of every client id. Each connection adds its role and a random part."""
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
    """Use TLS, and verify the broker. Implied by `mqtts`, `wss`, `ca_file` or `cert_file`."""
    ca_file: Path | None = None
    """The authority that signed the broker's certificate; the system's when absent."""
    cert_file: Path | None = None
    """This client's certificate."""
    key_file: Path | None = None
    """The private key of that certificate."""

    @property
    def endpoint(self) -> Endpoint:
        address = parse_address(self.host)
        port = self.port if "port" in self.model_fields_set else address.scheme.port
        return Endpoint(
            host=address.host,
            port=address.port or port,
            tls=bool(address.scheme.tls or self.tls or self.ca_file or self.cert_file),
            websocket_path=address.websocket_path,
        )
