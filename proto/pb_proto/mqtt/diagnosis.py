"""Why a connection to the broker failed, in words that say what to change. No secret is quoted.

An MQTT 3.1.1 broker often just hangs up. Then we log in again with one thing changed at a time,
at the same address and with the same TLS settings, and see which change it accepts.
"""

import socket
import ssl
import time
from contextlib import suppress
from dataclasses import replace

from paho.mqtt.client import WebsocketConnectionError

from pb_proto.mqtt.address import DEFAULT_WEBSOCKET_PATH, Endpoint
from pb_proto.mqtt.client import Client, Will
from pb_proto.mqtt.limits import Trial
from pb_proto.mqtt.settings import MqttSettings

NO_ANSWER = "the broker does not answer"
NO_RETAIN = (
    "the broker refuses retained messages, which hold the emergency stop and who is online; "
    "allow them (Mosquitto: retain_available true)"
)
_PROBE_S = 2.0  # for each trial login
_PROBE_POLL_S = 0.1


def explain_refusal(reason: str, settings: MqttSettings, has_password: bool) -> str:
    """The broker answered the login with the error `reason`."""
    if "authorized" in reason or "password" in reason:
        cause = f"wrong username or password for {settings.username!r}"
        if settings.username is None:
            cause = "it wants mqtt.username and a password"
        elif not has_password:
            cause = f"no password is set for {settings.username!r}; give mqtt.password_file"
        return (
            f"the broker refused the login (not authorized): {cause}; "
            "or it admits only certain client ids (mqtt.client_id)"
        )
    if "protocol" in reason.lower():
        return f"the broker does not speak MQTT {settings.protocol}: change mqtt.protocol"
    if "Retain" in reason:
        return NO_RETAIN
    if "identifier" in reason:
        return (
            f"the broker refused a client id that starts with {settings.client_id!r}: "
            "change mqtt.client_id"
        )
    return f"the broker refused the connection: {reason}"


def is_absent(error: BaseException | None) -> bool:
    """Whether a failure to open a connection means that nothing answers at the address."""
    answered = ssl.SSLError | WebsocketConnectionError | ConnectionResetError
    return not isinstance(error, answered)


def explain_unopened(error: BaseException | None, settings: MqttSettings) -> str:
    """The TCP connection, or the TLS or WebSocket handshake on it, failed with `error`."""
    if isinstance(error, ssl.SSLCertVerificationError):
        cause = error.verify_message
        return f"the broker's TLS certificate is not trusted ({cause}): check mqtt.ca_file and host"
    if isinstance(error, socket.gaierror):
        return f"the name {settings.endpoint.host!r} cannot be resolved"
    if isinstance(error, ConnectionRefusedError):
        return "connection refused: is the broker running?"
    if isinstance(error, TimeoutError):
        return NO_ANSWER
    if isinstance(error, WebsocketConnectionError):
        return (
            "the WebSocket handshake failed: check the URL's path, and whether this port wants "
            "mqtt://, mqtts://, ws:// or wss://"
        )
    if is_absent(error):
        return f"the broker cannot be reached ({error})"
    return _explain_silence(str(error), settings)


def explain_hang_up(detail: str | None, settings: MqttSettings, will: Will | None) -> str:
    """The broker closed the connection, or sent something else, in place of a login's answer."""
    endpoint = settings.endpoint
    if _answers_login(settings, endpoint, None):
        # Without the second trial, a broker that was just starting would get the blame.
        if will is not None and not _answers_login(settings, endpoint, will):
            return NO_RETAIN
        return "the broker hung up before the login"
    websocket = replace(endpoint, websocket_path=DEFAULT_WEBSOCKET_PATH)
    if endpoint.websocket_path is None and _answers_login(settings, websocket, None):
        return f"this port speaks MQTT over WebSocket: set mqtt.host to {websocket}"
    return _explain_silence(detail, settings)


def explain_drop(reason: str | None, suspect: Trial | None, repeated: bool) -> str:
    """The broker ended a working connection. Only MQTT 5 gives a `reason`."""
    if reason is not None:
        return f"the broker ended the connection: {reason}"
    if suspect is not None:
        return (
            f"the broker hung up after a packet of {suspect.size_bytes} bytes on {suspect.topic}, "
            "which may be over its size limit (Mosquitto: max_packet_size)"
        )
    if repeated:
        return (
            "the broker keeps hanging up soon after the login: it may refuse retained messages, "
            "a topic that its ACL denies, or a dot or space in an id; its log should say"
        )
    return "the connection was lost"


def _explain_silence(detail: str | None, settings: MqttSettings) -> str:
    detail = f" ({detail})" if detail else ""
    if settings.endpoint.tls:
        return (
            f"the TLS handshake failed{detail}: the port may not speak TLS, or the broker "
            "refuses this client certificate or wants one (mqtt.cert_file)"
        )
    return f"the broker hung up before the login{detail}: does this port expect TLS?"


def _answers_login(settings: MqttSettings, endpoint: Endpoint, will: Will | None) -> bool:
    """Log in once and leave, without the will. A refusal is an answer too."""
    answers: list[object] = []
    give_up_at = time.monotonic() + _PROBE_S
    # paho raises all sorts of errors on what is not MQTT; each means that there was no answer.
    with suppress(Exception):
        client = Client(settings, endpoint, "probe", will)
        client.connect_timeout = _PROBE_S
        client.on_connect = lambda *_: answers.append(True)
        try:
            client.connect(endpoint.host, endpoint.port, settings.keepalive_s)
            while not answers and time.monotonic() < give_up_at:
                if client.loop(_PROBE_POLL_S):
                    break
        finally:
            client.disconnect()
            client.finish()
    return bool(answers)
