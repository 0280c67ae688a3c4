"""All the equipment that a site's beacon table names, and what it puts on the emulated air."""

import asyncio
import re
import secrets
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from pb_controller.agent.drivers import BUILT_IN
from pb_controller.agent.equipment import plug_topics
from pb_controller.agent.tags import plain_epc
from pb_emulator.equipment.generator import Generator
from pb_emulator.equipment.plugs import PLUGS, Plug, Relay
from pb_emulator.nodes.air import Radiation, air_topic
from pb_emulator.world.channel import real_links
from pb_emulator.world.scenario import Truth
from pb_proto.errors import InputError, RunError
from pb_proto.mqtt.link import Link

TAG_SENSITIVITY_W = 1e-5  # -20 dBm, about what wakes a passive UHF tag
_REPEAT_S = 1.0  # the air is repeated this often, so that a killed bench falls silent
_AIR_VALID_S = 3.5
_VISA_SOCKET = re.compile(r"TCPIP\d*::.+::(\d{1,5})::SOCKET", re.IGNORECASE)

Conversation = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]


class Bench:
    """A reader or generator listens on the port of its address, on the host `listen`."""

    def __init__(self, truth: Truth, rows: Sequence[int], listen: str) -> None:
        site = truth.site
        self.equipment: dict[str, Any] = {}  # by beacon id
        self.level_w = {site.beacons.ids[row]: 0.0 for row in rows}
        self.on_change: list[Callable[[str, float], None]] = [lambda *_: self._radiate()]
        self._truth = truth
        self._listen = listen
        self._link = Link(site.settings.mqtt, "equipment", retry_s=0.25)
        self._air_topic = air_topic(site.settings.name, secrets.token_hex(4))
        self._conversations: dict[int, Conversation] = {}  # by TCP port
        self._loop: asyncio.AbstractEventLoop | None = None
        plug_topics(site)  # refuses bad addresses
        boxes: dict[tuple[str, str], dict[int, int]] = defaultdict(dict)
        for row in rows:
            box = str(site.beacons.driver[row]), str(site.beacons.address[row])
            boxes[box][int(site.beacons.output_port[row])] = row
        for (driver, address), row_at in boxes.items():
            made = self._make(driver, address, row_at)
            self.equipment |= {site.beacons.ids[row]: made for row in row_at.values()}

    async def run(self, ready: Callable[[], object]) -> None:
        """Until it is cancelled. `ready` is called once everything listens."""
        self._loop = asyncio.get_running_loop()
        servers = []
        try:
            for port, conversation in self._conversations.items():
                servers.append(await self._serve(port, conversation))
            self._link.start()
            while not self._link.ready.is_set():
                await asyncio.sleep(0.01)
            ready()
            while True:
                self._radiate()
                await asyncio.sleep(_REPEAT_S)
        finally:
            for server in servers:
                server.close()
            self._radiate(valid_s=0.0)
            self._link.close()

    async def _serve(self, port: int, conversation: Conversation) -> asyncio.Server:
        async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            with suppress(asyncio.CancelledError):  # or Python 3.11 logs it, on the way out
                await conversation(reader, writer)
            writer.close()

        try:
            return await asyncio.start_server(converse, self._listen, port)
        except OSError as error:
            raise RunError(f"cannot listen on {self._listen}:{port}: {error.strerror}") from None

    def _make(self, driver: str, address: str, row_at: dict[int, int]) -> object:
        """`row_at` gives the beacon at each of its ports."""
        first = min(row_at.values())
        name = self._truth.site.beacons.ids[first]
        if driver in PLUGS:
            relays = {port: Relay(partial(self._relay_switched, r)) for port, r in row_at.items()}
            plug = PLUGS[driver](address, relays, self._publish)
            for topic in plug.filters:
                self._link.on(topic, partial(self._deliver, plug))
            return plug
        if driver == "scpi":
            if (resource := _VISA_SOCKET.fullmatch(address)) is None:
                raise InputError(f"beacon {name}: only TCPIP::host::port::SOCKET can be emulated")
            generator = Generator(partial(self._output_changed, first))
            self._listen_on(int(resource[1]), generator.serve, name)
            return generator
        if driver == "llrp":
            from pb_controller.agent.drivers.llrp import host_and_port  # needs an extra
            from pb_emulator.equipment.reader import Reader

            reader = Reader(
                lambda port, w: self._output_changed(row_at[port], w) if port in row_at else None,
                lambda port, w: self._tags_in_reach(row_at[port], w) if port in row_at else [],
            )
            try:
                self._listen_on(host_and_port(address)[1], reader.serve, name)
            except ValueError as error:
                raise InputError(f"beacon {name}: {address!r} {error}") from None
            return reader
        raise InputError(f"beacon {name}: only {', '.join(BUILT_IN)} can be emulated")

    def _listen_on(self, port: int, conversation: Conversation, beacon_id: str) -> None:
        if not 0 < port < 65536 or port in self._conversations:
            raise InputError(f"beacon {beacon_id}: its address needs a TCP port of its own")
        self._conversations[port] = conversation

    def _deliver(self, plug: Plug, topic: str, payload: bytes, _retained: bool) -> None:
        assert self._loop is not None
        self._loop.call_soon_threadsafe(plug.receive, topic, payload.decode(errors="replace"))

    def _publish(self, topic: str, payload: str) -> None:
        self._link.publish(topic, payload.encode())

    def _relay_switched(self, row: int, on: bool) -> None:
        self._set_level(row, float(self._truth.site.beacons.max_power_w[row]) * on)

    def _output_changed(self, row: int, output_w: float) -> None:
        self._set_level(row, self._at_antenna_w(row, output_w))

    def _at_antenna_w(self, row: int, output_w: float) -> float:
        return output_w * 10 ** (float(self._truth.site.beacons.amplifier_db[row]) / 10)

    def _set_level(self, row: int, level_w: float) -> None:
        name = self._truth.site.beacons.ids[row]
        if level_w != self.level_w[name]:
            self.level_w[name] = level_w
            for callback in self.on_change:
                callback(name, level_w)

    def _tags_in_reach(self, row: int, output_w: float) -> list[bytes]:
        site = self._truth.site
        power_w = np.zeros(len(site.beacons))
        power_w[row] = self._at_antenna_w(row, output_w)
        links = real_links(self._truth, site.links, np.arange(len(site.devices)), slot=0)
        awake = np.flatnonzero(links.apply(power_w) >= TAG_SENSITIVITY_W)
        names = [
            plain_epc(site.devices.epc[device] or site.devices.ids[device]) for device in awake
        ]
        return [bytes.fromhex(name) for name in names if re.fullmatch("([0-9a-f]{4}){4,}", name)]

    def _radiate(self, valid_s: float = _AIR_VALID_S) -> None:
        message = Radiation(
            ids=list(self.level_w),
            level_w=list(self.level_w.values()),
            duty=[1.0] * len(self.level_w),
            valid_s=valid_s,
        )
        self._link.publish(self._air_topic, message.encode())
