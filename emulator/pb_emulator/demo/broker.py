"""A private broker on a loopback port: Mosquitto where it is installed, or else amqtt."""

import asyncio
import importlib.util
import os
import shutil
import socket
import sys
import time
from pathlib import Path

from pb_emulator.demo.processes import Children
from pb_proto.errors import RunError

LOOPBACK = "127.0.0.1"
_START_S = 30.0


def find_mosquitto() -> str | None:
    # Its folder is often not on a user's PATH.
    folders = [os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin"]
    return shutil.which("mosquitto", path=os.pathsep.join(folders))


def free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as probe:
        return int(probe.getsockname()[1])


def start_broker(
    children: Children, folder: Path, port: int, kind: str = "auto", more_config: str = ""
) -> str:
    """Return its name once it listens. `more_config` is for Mosquitto, and overrides ours."""
    mosquitto = None if kind == "amqtt" else find_mosquitto()
    if mosquitto is not None:
        config = folder / f"mosquitto-{port}.conf"
        # As root it would switch user, and then no longer die with us.
        config.write_text(
            f"listener {port} {LOOPBACK}\nallow_anonymous true\nset_tcp_nodelay true\n"
            f"max_queued_messages 1000000\nsys_interval 1\nuser root\n{more_config}\n"
        )
        children.start(f"broker-{port}", [mosquitto, "-c", config])
    elif kind != "mosquitto" and importlib.util.find_spec("amqtt"):
        children.start_module(f"broker-{port}", __name__, port)
    else:
        raise RunError(
            "no broker to start: install Mosquitto (apt install mosquitto), "
            "or the embedded one (pip install 'pb-controller[broker]')"
        )
    give_up_at = time.monotonic() + _START_S
    while time.monotonic() < give_up_at:
        children.check()
        with socket.socket() as probe:
            if probe.connect_ex((LOOPBACK, port)) == 0:
                return "Mosquitto" if mosquitto else "embedded amqtt"
        time.sleep(0.02)
    raise RunError(f"the broker did not listen on port {port} within {_START_S:.0f} s")


async def _serve_amqtt(port: int) -> None:
    from amqtt.broker import Broker

    anonymous = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    listeners = {"default": {"type": "tcp", "bind": f"{LOOPBACK}:{port}"}}
    await Broker({"listeners": listeners, "plugins": anonymous}).start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(_serve_amqtt(int(sys.argv[1])))
