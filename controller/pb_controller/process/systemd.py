"""systemd's notification protocol. Without NOTIFY_SOCKET it does nothing."""

import os
import socket
import time
from contextlib import suppress


class Supervisor:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        watchdog_us = os.environ.get("WATCHDOG_USEC", "")
        self.feed_every_s = min(int(watchdog_us) / 4e6, 1.0) if watchdog_us.isdigit() else 1.0
        self._fed_at = 0.0
        self._status = ""

    def notify(self, *lines: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.sendto("\n".join(lines).encode(), socket.MSG_DONTWAIT, self._address)

    def feed(self) -> None:
        """Only the control loop calls this, so a loop that is stuck is restarted."""
        if (now := time.monotonic()) - self._fed_at >= self.feed_every_s / 2:
            self._fed_at = now
            self.notify("WATCHDOG=1")

    def status(self, text: str) -> None:
        if text != self._status:
            self._status = text
            self.notify("STATUS=" + " ".join(text.splitlines()))
