"""A relay in front of a real broker that enforces the rules of stricter ones.

`rule(packet_type, body)` sees each MQTT 3.1.1 packet from a client. It returns None to pass the
packet on, or the bytes with which to answer before hanging up.
"""

import socket
import threading
from contextlib import suppress

CONNECT, PUBLISH, SUBSCRIBE = 1, 3, 8
HANG_UP = b""
IDENTIFIER_REJECTED = b"\x20\x02\x00\x02"


def text_at(body, start):
    return body[start + 2 : start + 2 + int.from_bytes(body[start : start + 2])].decode()


def filters_of(subscribe_body):
    filters, position = [], 2
    while position < len(subscribe_body):
        filters.append(text_at(subscribe_body, position))
        position += len(filters[-1].encode()) + 3
    return filters


class PickyBroker:
    def __init__(self, broker_port, rule):
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port = self._server.getsockname()[1]
        self.hang_ups = 0
        self._broker_port, self._rule = broker_port, rule
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        _shut(self._server)

    def _accept(self):
        with suppress(OSError):
            while True:
                client = self._server.accept()[0]
                broker = socket.create_connection(("127.0.0.1", self._broker_port))
                for end in (client, broker):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                for way in (self._judge, self._pass_back):
                    threading.Thread(target=way, args=(client, broker), daemon=True).start()

    def _judge(self, client, broker):
        with suppress(OSError, IndexError), client.makefile("rb") as stream:
            while head := stream.read(2):
                while head[-1] & 0x80 and len(head) < 5:
                    head += bytes([stream.read(1)[0]])
                body = stream.read(sum((byte & 0x7F) << 7 * n for n, byte in enumerate(head[1:])))
                if (answer := self._rule(head[0] >> 4, body)) is not None:
                    self.hang_ups += 1
                    client.sendall(answer)
                    break
                broker.sendall(head + body)
        _shut(client)
        _shut(broker)

    def _pass_back(self, client, broker):
        with suppress(OSError):
            while data := broker.recv(65536):
                client.sendall(data)
        _shut(client)


def _shut(end):
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
    end.close()
