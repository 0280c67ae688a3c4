"""What hosted beacons do beside radiating: relay what they hear, and countersign blocks.

Each part is idle unless the scenario has an uplink, or the site has keys.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING

import structlog

from pb_controller.files.keys import read_public, read_secrets
from pb_emulator.nodes.air import Uplink, uplink_topic
from pb_emulator.world.beacons import BeaconWorld
from pb_emulator.world.scenario import Truth
from pb_emulator.world.witness import Witnesses
from pb_proto.mqtt.link import MAX_PACKET_BYTES, Handler, Link
from pb_proto.mqtt.messages import (
    MAX_LEDGER_BYTES,
    BadMessage,
    Head,
    Setpoint,
    SignRequest,
)
from pb_proto.mqtt.topics import Topics, node_id

if TYPE_CHECKING:
    from pb_emulator.nodes.countersigner import Countersigner

log = structlog.get_logger()


class BeaconLedger:
    def __init__(
        self,
        truth: Truth,
        world: BeaconWorld,
        link_of: Mapping[str, Link],
        post: Callable[[Callable[[], None]], None],
    ) -> None:
        """`post` runs a job on the thread that owns the `world`."""
        self._world = world
        self._link_of = link_of
        self._post = post
        self._beacons = truth.site.beacons
        settings = truth.site.settings
        self._topics = Topics(settings.name)
        self._signers: dict[str, Countersigner] = {}
        if (uplink := truth.scenario.uplink) is not None:
            self._witnesses = Witnesses(truth, uplink)
            pattern = uplink_topic(settings.name, "+")
            next(iter(link_of.values())).on(pattern, self._posting(self._relay))
        if (folder := settings.ledger.keys) is not None:
            from pb_emulator.nodes import countersigner

            secrets = read_secrets(folder, "beacons")
            controller = read_public(folder).controller
            for name in link_of.keys() & secrets.keys():
                signer = countersigner.Countersigner(settings.name, name, secrets[name], controller)
                self._signers[name] = signer
            if lacking := sorted(link_of.keys() - secrets.keys()):
                log.warning("without a key, these beacons do not countersign", ids=lacking[:10])
            shared = len(set(link_of.values())) < len(link_of)
            for link, name in {link: "+" if shared else n for n, link in link_of.items()}.items():
                link.on(self._topics.sign(name), self._posting(self._sign))
                # An emulated beacon has no flash, so the broker keeps its head for it.
                link.on(self._topics.head(name), self._posting(self._restore))
                link.on_ready.append(partial(post, partial(self._publish_heads, link)))

    def applied(self, name: str, setpoint: Setpoint, power_w: float) -> None:
        if signer := self._signers.get(name):
            duty = 1.0 if setpoint.duty is None else setpoint.duty
            signer.applied(setpoint.run, setpoint.slot, power_w, duty)

    def _posting(self, job: Handler) -> Handler:
        def run(topic: str, payload: bytes, retained: bool) -> None:
            try:
                job(node_id(topic), payload, retained)
            except BadMessage as error:
                log.warning("message ignored", topic=topic, cause=str(error))

        return lambda *message: self._post(partial(run, *message))

    def _relay(self, _sender: str, payload: bytes, _retained: bool) -> None:
        sent = Uplink.decode(payload, MAX_PACKET_BYTES)
        world = self._world
        rows = [row for name in self._link_of if world.alive[row := self._beacons.row_of[name]]]
        for row, heard in self._witnesses.relay(sent.slot, sent.reports, rows, world.position_m):
            name = self._beacons.ids[row]
            message = heard.encode()
            if (
                self._link_of[name].publish(self._topics.heard(name), message)
                and name in self._signers
            ):
                self._signers[name].relayed(message)

    def _sign(self, name: str, payload: bytes, retained: bool) -> None:
        signer = self._signers.get(name)
        if retained or signer is None or not self._world.alive[self._beacons.row_of[name]]:
            return
        if answer := signer.answer(SignRequest.decode(payload, MAX_LEDGER_BYTES)):
            self._publish_head(name)
            self._link_of[name].publish(self._topics.signed(name), answer.encode())

    def _restore(self, name: str, payload: bytes, retained: bool) -> None:
        if retained and name in self._signers:
            self._signers[name].restore(Head.decode(payload, MAX_LEDGER_BYTES))

    def _publish_heads(self, link: Link) -> None:
        for name in self._signers:
            if self._link_of[name] is link:
                self._publish_head(name)

    def _publish_head(self, name: str) -> None:
        if (head := self._signers[name].head) is not None:
            self._link_of[name].publish(self._topics.head(name), head.encode(), retain=True)
