"""paho's client, set up from the `[mqtt]` settings. All use of paho's private parts is here."""

import secrets
import socket
from collections.abc import Callable
from typing import Any

import paho.mqtt.client as paho
import structlog
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

from pb_proto.mqtt.address import Endpoint
from pb_proto.mqtt.security import password, tls_context
from pb_proto.mqtt.settings import MqttSettings

Will = tuple[str, bytes]  # the topic and payload of a retained last will

_MESSAGES_PER_SELECT = 32  # what we publish waits for at most this many handlers

log = structlog.get_logger()


class Client(paho.Client):
    on_crash: Callable[[], None]
    just_received = False  # to be set by `on_message`

    def __init__(
        self, settings: MqttSettings, endpoint: Endpoint, role: str, will: Will | None
    ) -> None:
        """Raises InputError if a password or certificate file cannot be used."""
        super().__init__(
            CallbackAPIVersion.VERSION2,
            # Two clients with one id evict each other for ever, so every id is new.
            f"{settings.client_id}-{role}-{secrets.token_hex(4)}",
            protocol=paho.MQTTv5 if settings.protocol == "5" else paho.MQTTv311,
            transport="tcp" if endpoint.websocket_path is None else "websockets",
        )
        if endpoint.websocket_path is not None:
            self.ws_set_options(endpoint.websocket_path)
        self.username_pw_set(settings.username, password(settings))
        if (context := tls_context(settings)) is not None:
            self.tls_set_context(context)
        if will is not None:
            # Some brokers refuse QoS 1, and our subscribers all take QoS 0 anyway.
            self.will_set(*will, qos=0, retain=True)

    def loop_read(self, max_packets: int = 1) -> MQTTErrorCode:
        """Read on while messages come: paho's select() before each is a third of its time."""
        for _ in range(_MESSAGES_PER_SELECT):
            self.just_received = False
            code = super().loop_read(max_packets)
            if code or not self.just_received or self.socket() is None:
                break
        return code

    def loop_forever(self, *args: Any, **kwargs: Any) -> Any:
        """paho lets a malformed packet end its thread, while it still looks connected."""
        while True:
            try:
                return super().loop_forever(*args, **kwargs)
            except Exception:
                log.exception("the MQTT client failed; reconnecting")
                if (connection := self.socket()) is not None:
                    connection.close()
                self.on_crash()

    def set_keepalive(self, seconds: int) -> None:
        """Also while connected, which paho's own setter refuses."""
        self._keepalive = seconds

    def set_pause(self, seconds: Any) -> None:
        """Before the next attempt to connect. paho takes fractions, though typed as int."""
        self.reconnect_delay_set(seconds, seconds)

    def finish(self) -> None:
        """paho keeps its wake-up sockets until it is collected, which a daemon may never do."""
        self.loop_stop()
        self._reset_sockets()


def send_without_delay(connection: Any) -> None:
    """Turn Nagle's algorithm off. paho wraps the socket of a WebSocket connection."""
    plain = getattr(connection, "_socket", connection)
    plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
