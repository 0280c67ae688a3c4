"""A connection to the broker that looks after itself.

It waits for an absent broker, reconnects, subscribes again, and survives any handler. Nothing is
queued while it is down, so no message arrives after its time. It keeps to the broker's limits,
backs off when it is turned away, and says why in `problem`. Handlers run on the network thread.

To learn that the broker has dealt with all that was sent, it sends a *barrier*: an UNSUBSCRIBE
from a topic that it never took. Brokers answer in order, and no ACL denies that request.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any

import paho.mqtt.client as paho
import structlog
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from pb_proto.mqtt import diagnosis
from pb_proto.mqtt.client import Client, Will, send_without_delay
from pb_proto.mqtt.limits import MAX_PACKET_BYTES, Backoff, PacketLimit, Trial, packet_bytes
from pb_proto.mqtt.router import Handler, Router
from pb_proto.mqtt.settings import MqttSettings
from pb_proto.mqtt.subscriptions import Subscriptions

__all__ = ["MAX_PACKET_BYTES", "Handler", "Link"]

_BARRIER = "pb/barrier"
_SELECTABLE_FILES = 1024  # paho waits with select(), and says nothing when that fails
_STABLE_S = 30.0  # a connection that lasts this long ends the back-off
_REPEATED_DROPS = 3  # this many short connections in a row are no accident
_DIAGNOSIS_LIFE_S = 30.0  # a diagnosis takes trial logins, so it is reused for this long
_SHORTEST_KEEPALIVE_S = 5  # the least that we fall back to


class Link:
    def __init__(
        self, settings: MqttSettings, role: str, will: Will | None = None, retry_s: float = 1.0
    ) -> None:
        """`will` is retained. `retry_s` is the longest pause while the broker is absent."""
        # Set once subscribed, with all retained messages handled; cleared on disconnection.
        self.ready = threading.Event()
        self.problem: str | None = "not connected yet"
        self.on_ready: list[Callable[[], None]] = []
        self.address = str(settings.endpoint)
        self._settings = settings
        self._will = will
        self._log = structlog.get_logger(broker=self.address, link=role)
        self._closing = False
        client = Client(settings, settings.endpoint, role, will)
        self._client = client
        self._router = Router()
        self._subscriptions = Subscriptions(client)
        self._limit = PacketLimit()
        self._backoff = Backoff(retry_s)
        self._keepalive_s = settings.keepalive_s
        self._can_retain = True
        self._oversized_told_at: int | None = None  # the limit at which that was last logged

        # Barriers. The lock is held from sending one until its id is noted.
        self._barriers = threading.Condition()
        self._ready_barrier_id: int | None = None
        self._awaited_barrier_ids: set[int | None] = set()

        # The present attempt to connect, and the failures before it.
        self._logged_in_at: float | None = None
        self._socket_error: str | None = None
        self._failure: str | None = None  # why it ended, once that is known
        self._short_connections = 0
        self._diagnosis: tuple[float, str] | None = None  # when it was made, and the cause

        client.on_socket_open = self._opened
        client.on_connect = self._login_answered
        client.on_connect_fail = self._not_opened
        client.on_disconnect = self._disconnected
        client.on_crash = lambda: self._ended(timed_out=False, reason=None)
        client.on_subscribe = self._subscribed
        client.on_unsubscribe = self._unsubscribed
        client.on_message = self._received

    @property
    def safe_bytes(self) -> int:
        """The packet size to stay under, from what is known of this broker so far."""
        return self._limit.safe_bytes(time.monotonic())

    def on(self, pattern: str, handler: Handler, *, subscribe: bool = True) -> None:
        """Handle topics that match `pattern`. A message goes to the first handler that matches."""
        self._router.route(pattern, handler)
        if subscribe:
            self.resubscribe(add=[pattern])

    def resubscribe(self, add: Iterable[str] = (), drop: Iterable[str] = ()) -> None:
        """From any thread. It adds before it drops, so that a swap loses no message."""
        self._subscriptions.change(add, drop)

    def start(self) -> None:
        settings = self._settings
        endpoint = settings.endpoint
        if "port" in settings.model_fields_set and settings.port != endpoint.port:
            self._log.warning("mqtt.host names a port, so mqtt.port is unused", port=settings.port)
        properties = None
        if settings.protocol == "5":
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.MaximumPacketSize = MAX_PACKET_BYTES
        self._client.connect_async(
            endpoint.host, endpoint.port, settings.keepalive_s, properties=properties
        )
        self._client.loop_start()

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> bool:
        """At QoS 0, since paho would deliver anything else late. False if it was not sent."""
        size_bytes = packet_bytes(topic, payload)
        if size_bytes > (largest_bytes := self._limit.largest_bytes(time.monotonic())):
            self._tell_oversized(topic, size_bytes, largest_bytes)
            return False
        if not self._client.is_connected():
            return False
        retain = retain and self._can_retain
        if not self._limit.needs_trial(size_bytes):
            return not self._client.publish(topic, payload, 0, retain).rc
        with self._barriers:
            if self._client.publish(topic, payload, 0, retain).rc:
                return False
            # Without an id the connection has already gone, and the trial stays unanswered.
            self._limit.started(self._send_barrier() or 0, Trial(topic, size_bytes))
        return True

    def catch_up(self, timeout_s: float) -> None:
        """Wait until all that the broker has sent so far is handled. Not from a handler."""
        with self._barriers:
            if self.ready.is_set():
                barrier_id = self._send_barrier()
                awaited = self._awaited_barrier_ids
                awaited.add(barrier_id)
                self._barriers.wait_for(lambda: barrier_id not in awaited, timeout_s)
                awaited.discard(barrier_id)

    def close(self, timeout_s: float = 3.0) -> None:
        """Send what is waiting and leave, without the will. Never takes longer than `timeout_s`."""
        self._closing = True
        give_up_at = time.monotonic() + timeout_s
        # A broker that writes to our closed socket drops what it has not yet read from it.
        self.catch_up(timeout_s / 2)
        connected = self._client.is_connected()
        self._client.disconnect()
        # The network thread may be stuck in a name look-up or a handshake; it is a daemon.
        stopper = threading.Thread(target=self._client.finish, daemon=True)
        stopper.start()
        stopper.join(give_up_at - time.monotonic() if connected else 0.1)

    def _send_barrier(self) -> int | None:
        return self._client.unsubscribe(_BARRIER)[1]

    def _tell_oversized(self, topic: str, size_bytes: int, largest_bytes: int) -> None:
        if self._oversized_told_at != largest_bytes:
            self._oversized_told_at = largest_bytes
            self._log.error(
                "messages over the packet size limit are not sent",
                first_topic=topic,
                bytes=size_bytes,
                limit=largest_bytes,
            )

    # The rest are paho's callbacks, in the order of a connection's life.

    def _not_opened(self, *_: Any) -> None:
        error = sys.exception()  # paho calls this while it handles the error, and passes it nowhere
        if absent := diagnosis.is_absent(error):
            self._limit.forget()
            self._short_connections = 0
            self._diagnosis = None
        self._retry(diagnosis.explain_unopened(error, self._settings), broker_is_there=not absent)

    def _opened(self, client: paho.Client, _: Any, connection: Any) -> None:
        send_without_delay(connection)
        self._socket_error = None
        self._failure = None
        # paho tells only its log why a handshake failed. Logging is slow, so it ends at the login.
        client.on_log = self._paho_logged
        if connection.fileno() >= _SELECTABLE_FILES and sys.platform != "win32":
            problem = f"this process has over {_SELECTABLE_FILES} files open, too many for paho"
            self._failure = problem
            self._retry(problem, broker_is_there=True)

    def _paho_logged(self, _client: paho.Client, _: Any, level: int, text: str) -> None:
        if level == paho.MQTT_LOG_ERR:
            self._socket_error = text

    def _login_answered(
        self, client: paho.Client, _: Any, __: Any, code: ReasonCode, properties: Any
    ) -> None:
        client.on_log = None
        self._diagnosis = None
        if code.is_failure:
            self._failure = self._refused(str(code))
            self._retry(self._failure, broker_is_there=True)
            return
        self._logged_in_at = time.monotonic()
        # Only MQTT 5 announces limits. paho 2.1 applies none of them.
        self._limit.connected(getattr(properties, "MaximumPacketSize", None))
        self._client.set_keepalive(getattr(properties, "ServerKeepAlive", self._keepalive_s))
        self._can_retain = bool(getattr(properties, "RetainAvailable", True))
        self._subscriptions.connected()
        self._ready_barrier_id = self._send_barrier()  # answered after all retained messages

    def _refused(self, reason: str) -> str:
        """MQTT 3.1.1 has no code for a keep-alive that is too long, so brokers blame the id."""
        if "identifier" in reason and self._settings.protocol != "5":
            refused_s = self._keepalive_s
            if refused_s > _SHORTEST_KEEPALIVE_S:
                self._keepalive_s = max(refused_s // 2, _SHORTEST_KEEPALIVE_S)
                self._client.set_keepalive(self._keepalive_s)
                self._backoff.reset()
                return (
                    f"the broker refused the login, perhaps for its keep-alive of {refused_s} s "
                    f"(mqtt.keepalive_s); trying {self._keepalive_s} s"
                )
        return diagnosis.explain_refusal(reason, self._settings, self._client.password is not None)

    def _subscribed(self, _: Any, __: Any, packet_id: int, codes: Any, ___: Any) -> None:
        self._subscriptions.answered(packet_id, codes)

    def _unsubscribed(self, _client: paho.Client, _: Any, packet_id: int, *__: Any) -> None:
        with self._barriers:
            self._limit.answered(packet_id)
            self._awaited_barrier_ids.discard(packet_id)
            self._barriers.notify_all()
        if packet_id == self._ready_barrier_id:
            self._ready_barrier_id = None
            self.problem = None
            self._log.info("connected")
            self.ready.set()
            for callback in self.on_ready:
                callback()

    def _received(self, _client: paho.Client, _: Any, message: paho.MQTTMessage) -> None:
        self._client.just_received = True
        try:
            self._router.deliver(message.topic, bytes(message.payload), message.retain)
        except Exception:
            self._log.exception("a message could not be handled")

    def _disconnected(
        self, _: Any, __: Any, flags: paho.DisconnectFlags, code: ReasonCode, ___: Any
    ) -> None:
        from_broker = flags.is_disconnect_packet_from_server and code.is_failure
        self._ended(str(code) == "Keep alive timeout", str(code) if from_broker else None)

    def _ended(self, timed_out: bool, reason: str | None) -> None:
        self.ready.clear()
        with self._barriers:
            self._awaited_barrier_ids.clear()
            self._barriers.notify_all()
        logged_in_at = self._logged_in_at
        self._logged_in_at = None
        if self._closing or self._failure is not None:  # paho may tell us of one end twice
            return
        if timed_out:
            self._failure = diagnosis.NO_ANSWER
        elif logged_in_at is None:
            self._failure = self._explain_hang_up()
        else:
            self._failure = self._explain_drop(time.monotonic() - logged_in_at, reason)
        self._retry(self._failure, broker_is_there=not timed_out)

    def _explain_hang_up(self) -> str:
        now = time.monotonic()
        if self._diagnosis is None or now > self._diagnosis[0] + _DIAGNOSIS_LIFE_S:
            cause = diagnosis.explain_hang_up(self._socket_error, self._settings, self._will)
            self._diagnosis = (now, cause)
        return self._diagnosis[1]

    def _explain_drop(self, lasted_s: float, reason: str | None) -> str:
        self._short_connections += 1
        if lasted_s > _STABLE_S:
            self._short_connections = 0
            self._backoff.reset()
        suspect = self._limit.dropped(time.monotonic())
        if suspect is None and (cause := self._subscriptions.dropped()) and reason is None:
            return cause
        return diagnosis.explain_drop(reason, suspect, self._short_connections >= _REPEATED_DROPS)

    def _retry(self, problem: str, broker_is_there: bool) -> None:
        if problem != self.problem and not self._closing:
            self._log.warning("waiting for the broker", cause=problem)
        self.problem = problem
        self._client.set_pause(self._backoff.next_pause_s(broker_is_there))
