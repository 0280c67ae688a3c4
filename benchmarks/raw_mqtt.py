"""MQTT 3.1.1 at QoS 0 on a plain socket, for loads that paho would be too slow to make."""

import socket

from pb_emulator.demo.broker import LOOPBACK

_CONNECT = 0x10
_PUBLISH = 0x30
_SUBSCRIBE = 0x82


def _packet(kind, body):
    size = len(body)
    length = b""
    while size > 127:
        length += bytes([size & 127 | 128])
        size >>= 7
    return bytes([kind]) + length + bytes([size]) + body


def _text(topic):
    encoded = topic.encode()
    return len(encoded).to_bytes(2) + encoded


def publish_packet(topic, payload):
    return _packet(_PUBLISH, _text(topic) + payload)


class RawClient:
    def __init__(self, port, filters=()):
        self.socket = socket.create_connection((LOOPBACK, port))
        self.socket.sendall(_packet(_CONNECT, b"\0\4MQTT\4\2\0\0\0\0"))  # with no keep-alive
        self.socket.recv(4)
        for name in filters:
            self.socket.sendall(_packet(_SUBSCRIBE, b"\0\1" + _text(name) + b"\0"))
        self._unread = b""

    def receive(self):
        """Wait for data, and return the topic and payload of each whole message in it."""
        arrived = self.socket.recv(1 << 20)
        assert arrived, "the broker hung up"
        data = self._unread + arrived
        messages = []
        start = 0
        while True:
            body = start + 1
            size = 0
            for shift in (0, 7, 14, 21):
                byte = data[body] if body < len(data) else 0
                size |= (byte & 127) << shift
                body += 1
                if byte < 128:
                    break
            if body + size > len(data):
                break
            if data[start] & 0xF0 == _PUBLISH:
                payload = body + 2 + int.from_bytes(data[body : body + 2])
                messages.append((data[body + 2 : payload].decode(), data[payload : body + size]))
            start = body + size
        self._unread = data[start:]
        return messages

    def close(self):
        self.socket.close()
