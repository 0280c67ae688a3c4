"""A broker's address as people write it: a name, `name:8883`, `[::1]`, or a URL."""

import ipaddress
import re
from dataclasses import dataclass
from urllib.parse import urlsplit

DEFAULT_WEBSOCKET_PATH = "/mqtt"


@dataclass(frozen=True)
class Scheme:
    port: int
    tls: bool
    websocket: bool


_MQTT = Scheme(1883, tls=False, websocket=False)
_MQTTS = Scheme(8883, tls=True, websocket=False)
_SCHEMES = {
    "mqtt": _MQTT,
    "mqtts": _MQTTS,
    "ws": Scheme(80, tls=False, websocket=True),
    "wss": Scheme(443, tls=True, websocket=True),
    # The names that the Paho C and Java clients use.
    "tcp": _MQTT,
    "ssl": _MQTTS,
}


@dataclass(frozen=True)
class Address:
    """What the text itself says. `port` is None where it names none."""

    host: str
    port: int | None = None
    scheme: Scheme = _MQTT
    websocket_path: str | None = None


@dataclass(frozen=True)
class Endpoint:
    """Where and how to connect. `websocket_path` is None for MQTT straight over TCP."""

    host: str
    port: int
    tls: bool
    websocket_path: str | None

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        if self.websocket_path is None:
            return f"{host}:{self.port}"
        path = self.websocket_path.partition("?")[0]  # a query may hold a token
        return f"{'wss' if self.tls else 'ws'}://{host}:{self.port}{path}"


def parse_address(text: str) -> Address:
    """Raises ValueError with a cause that never quotes the text, which may hold a password."""
    text = text.strip()
    if _is_ipv6(text):
        return Address(text)
    if re.search(r"\s", text) or not text.isprintable():
        raise ValueError("should not hold spaces or control characters")
    try:
        url = urlsplit(text if "://" in text else f"mqtt://{text}")
    except ValueError:
        raise ValueError("has brackets that do not enclose an IPv6 address, as in [::1]") from None
    if url.scheme not in _SCHEMES:
        raise ValueError("should be a name, or a URL that starts with mqtt, mqtts, ws or wss")
    if "@" in url.netloc:
        raise ValueError("should hold no login: set mqtt.username and mqtt.password_file")
    try:
        port = url.port
    except ValueError:
        port = 0
    if port == 0:
        raise ValueError("has a port that is not a number from 1 to 65535")
    if not url.hostname:
        raise ValueError("names no host")
    try:
        url.hostname.encode("idna")
    except UnicodeError:
        raise ValueError("is not a valid host name") from None
    scheme = _SCHEMES[url.scheme]
    if scheme.websocket:
        path = (url.path or DEFAULT_WEBSOCKET_PATH) + (f"?{url.query}" if url.query else "")
        return Address(url.hostname, port, scheme, path)
    if url.path.strip("/") or url.query or url.fragment:
        raise ValueError("has a path, which only a ws:// or wss:// URL can have")
    return Address(url.hostname, port, scheme)


def _is_ipv6(text: str) -> bool:
    try:
        ipaddress.IPv6Address(text)
    except ValueError:
        return False
    return True
