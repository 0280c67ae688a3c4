"""A connection to the broker that looks after itself.

It waits for an absent broker, reconnects, subscribes again, and survives any handler. Nothing is
queued while it is down, so no message arrives after its time. Handlers run on the network thread.
"""

import re
import secrets
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any

import paho.mqtt.client as paho
import structlog
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from pb_proto.mqtt.security import explain_failure, explain_refusal, password, tls_context
from pb_proto.mqtt.settings import MqttSettings

# Brokers drop a client that sends more than they allow; ours allows this much.
MAX_PACKET_BYTES = 4 * 1024 * 1024
_TOPICS_PER_PACKET = 500
_MESSAGES_PER_SELECT = 32  # what we publish waits for at most this many handlers
_BARRIER = "pb/barrier"  # never subscribed to; unsubscribing is a round trip that no ACL denies
_SELECTABLE_FILES = 1024  # paho waits with select(), and says nothing when that fails

# Called with the topic, the payload, and whether it is a retained message from the past.
Handler = Callable[[str, bytes, bool], None]

log = structlog.get_logger()


class _Client(paho.Client):
    on_crash: Callable[[], None]
    just_received = False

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

    def finish(self) -> None:
        """paho keeps its wake-up sockets until it is collected, which a daemon may never do."""
        self.loop_stop()
        self._reset_sockets()


class Link:
    def __init__(
        self,
        settings: MqttSettings,
        role: str,
        will: tuple[str, bytes] | None = None,
        retry_s: float = 1.0,
    ) -> None:
        """`will` is a retained message. `retry_s` is the longest pause between attempts."""
        # Set once subscribed, with all retained messages handled; cleared on disconnection.
        self.ready = threading.Event()
        self.problem: str | None = "not connected yet"
        self.on_ready: list[Callable[[], None]] = []
        self.address = f"{settings.host}:{settings.port}"
        self._settings, self._closing = settings, False
        self._routes: list[tuple[Callable[[str], object], Handler]] = []
        self._subscriptions: frozenset[str] = frozenset()
        self._subscribing = threading.Lock()
        self._barrier_id: int | None = None
        self._answered_id: int | None = None
        self._answered = threading.Condition()
        self._socket_error: str | None = None
        # Two clients with one id evict each other for ever, so every id is new.
        self._client = client = _Client(
            CallbackAPIVersion.VERSION2,
            f"pb-{role}-{secrets.token_hex(4)}",
            protocol=paho.MQTTv5 if settings.protocol == "5" else paho.MQTTv311,
        )
        secret = password(settings)
        self._has_password = secret is not None
        client.username_pw_set(settings.username, secret)
        if (context := tls_context(settings)) is not None:
            client.tls_set_context(context)
        if will is not None:
            client.will_set(*will, qos=1, retain=True)
        pause_s: Any = min(max(retry_s, 0.05), 5.0)  # paho takes fractions, though typed as int
        client.reconnect_delay_set(pause_s / 4, pause_s)
        client.on_socket_open = self._opened
        client.on_connect = self._connected
        client.on_connect_fail = self._unreachable
        client.on_disconnect = client.on_crash = self._disconnected
        client.on_subscribe = self._subscribed
        client.on_unsubscribe = self._unsubscribed
        client.on_message = self._received

    def on(self, pattern: str, handler: Handler, *, subscribe: bool = True) -> None:
        """Handle topics that match `pattern`. A message goes to the first handler that matches."""
        levels = ["[^/]*" if part == "+" else re.escape(part) for part in pattern.split("/")]
        expression = re.sub(r"/?\\#$", "(/.*)?" if "/" in pattern else ".*", "/".join(levels))
        self._routes.append((re.compile(expression, re.DOTALL).fullmatch, handler))
        if subscribe:
            self.resubscribe(add=[pattern])

    def resubscribe(self, add: Iterable[str] = (), drop: Iterable[str] = ()) -> None:
        """From any thread. It adds before it drops, so that a swap loses no message."""
        with self._subscribing:
            before = self._subscriptions
            self._subscriptions = before.difference(drop).union(add)
            if self._client.is_connected():
                self._subscribe(self._subscriptions - before)
                for topics in _in_packets(before - self._subscriptions):
                    self._client.unsubscribe(topics)

    def start(self) -> None:
        settings, properties = self._settings, None
        if settings.protocol == "5":
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.MaximumPacketSize = MAX_PACKET_BYTES
        self._client.connect_async(
            settings.host, settings.port, settings.keepalive_s, properties=properties
        )
        self._client.loop_start()

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> bool:
        """At QoS 0, since paho would deliver anything else late. False if it was not sent."""
        if len(payload) + len(topic) * 4 > MAX_PACKET_BYTES:
            log.error("message too large to send", topic=topic, bytes=len(payload))
            return False
        return (
            self._client.is_connected() and not self._client.publish(topic, payload, 0, retain).rc
        )

    def catch_up(self, timeout_s: float) -> None:
        """Wait until all that the broker has sent so far is handled. Not from a handler."""
        if self.ready.is_set():
            asked_id = self._client.unsubscribe(_BARRIER)[1]
            with self._answered:
                self._answered.wait_for(lambda: self._answered_id == asked_id, timeout_s)

    def close(self, timeout_s: float = 3.0) -> None:
        """Send what is waiting and leave, without the will. Never takes longer than `timeout_s`."""
        self._closing, give_up_at = True, time.monotonic() + timeout_s
        # A broker that writes to our closed socket drops what it has not yet read from it.
        self.catch_up(timeout_s / 2)
        connected = self._client.is_connected()
        self._client.disconnect()
        # The network thread may be stuck in a name look-up or a handshake; it is a daemon.
        stopper = threading.Thread(target=self._client.finish, daemon=True)
        stopper.start()
        stopper.join(give_up_at - time.monotonic() if connected else 0.1)

    def _subscribe(self, patterns: Iterable[str]) -> None:
        # With a clean session QoS 1 would add no safety, and it halves the intake.
        for topics in _in_packets(patterns):
            self._client.subscribe([(topic, 0) for topic in topics])

    def _opened(self, client: paho.Client, _: Any, connection: Any) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # paho tells only its log why a handshake failed. Logging is slow, so it ends on connect.
        self._socket_error, client.on_log = None, self._logged
        if connection.fileno() >= _SELECTABLE_FILES and sys.platform != "win32":
            self._socket_error = ""
            self._fail(f"this process has over {_SELECTABLE_FILES} files open, too many for paho")

    def _logged(self, _client: paho.Client, _: Any, level: int, text: str) -> None:
        if level == paho.MQTT_LOG_ERR:
            self._socket_error = text

    def _connected(self, client: paho.Client, _: Any, __: Any, code: ReasonCode, ___: Any) -> None:
        client.on_log = None
        if code.is_failure:
            self._socket_error = ""  # the disconnection that follows has nothing to add
            self._fail(explain_refusal(str(code), self._settings, self._has_password))
            return
        with self._subscribing:
            self._subscribe(self._subscriptions)
        # Brokers answer in order, so this answer comes after all the retained messages.
        self._barrier_id = client.unsubscribe(_BARRIER)[1]

    def _unsubscribed(self, _client: paho.Client, _: Any, packet_id: int, *__: Any) -> None:
        with self._answered:
            self._answered_id = packet_id
            self._answered.notify_all()
        if packet_id == self._barrier_id:
            self._barrier_id, self.problem = None, None
            log.info("connected", broker=self.address)
            self.ready.set()
            for callback in self.on_ready:
                callback()

    def _subscribed(self, _client: Any, _: Any, __: int, codes: list[ReasonCode], ___: Any) -> None:
        if any(code.is_failure for code in codes):
            log.error("the broker refused a subscription; check its ACL", broker=self.address)

    def _unreachable(self, *_: Any) -> None:
        # paho calls this while it handles the exception, and passes it nowhere.
        self._fail(explain_failure(sys.exception(), self._settings))

    def _disconnected(self, *details: Any) -> None:
        was_ready = self.ready.is_set()
        self.ready.clear()
        if any(isinstance(code, ReasonCode) and code == "Keep alive timeout" for code in details):
            self._fail(explain_failure(TimeoutError(), self._settings))
        elif was_ready:
            self._fail("the connection was lost")
        elif self._socket_error != "":
            self._fail(explain_failure(self._socket_error, self._settings))

    def _fail(self, problem: str) -> None:
        if problem != self.problem and not self._closing:
            log.warning("waiting for the broker", broker=self.address, cause=problem)
        self.problem = problem

    def _received(self, _client: paho.Client, _: Any, message: paho.MQTTMessage) -> None:
        self._client.just_received = True
        try:
            topic = message.topic
            for matches, handler in self._routes:
                if matches(topic):
                    handler(topic, bytes(message.payload), message.retain)
                    return
        except Exception:
            log.exception("a message could not be handled")


def _in_packets(topics: Iterable[str]) -> list[list[str]]:
    ordered = sorted(topics)
    starts = range(0, len(ordered), _TOPICS_PER_PACKET)
    return [ordered[start : start + _TOPICS_PER_PACKET] for start in starts]
