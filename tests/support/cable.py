"""A TCP relay on loopback that can hold back what the broker sends, and deliver it late."""

import socket
import threading
from contextlib import suppress


class Cable:
    def __init__(self, broker_port):
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port, self._broker_port = self._server.getsockname()[1], broker_port
        self.flowing = threading.Event()
        self.flowing.set()
        self._ends = []
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        """End every connection, losing what was held back."""
        while self._ends:
            _hang_up(self._ends.pop())

    def close(self):
        _hang_up(self._server)
        self.cut()
        self.flowing.set()

    def _accept(self):
        with suppress(OSError):
            while True:
                client = self._server.accept()[0]
                try:
                    broker = socket.create_connection(("127.0.0.1", self._broker_port))
                except OSError:
                    client.close()
                    continue
                self._ends += [client, broker]
                for way in ((client, broker, False), (broker, client, True)):
                    threading.Thread(target=self._relay, args=way, daemon=True).start()

    def _relay(self, source, sink, can_hold):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(65536):
                if can_hold:
                    self.flowing.wait()
                sink.sendall(data)
        _hang_up(sink)


def _hang_up(end):
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
    end.close()
