"""Gather the heads that beacons hold: from the broker, or from a file that someone kept."""

from contextlib import closing, suppress
from pathlib import Path

from pb_controller.files.tables.files import read_bytes
from pb_controller.model.site import Site
from pb_proto.errors import InputError, RunError
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import MAX_LEDGER_BYTES, BadMessage, Head
from pb_proto.mqtt.topics import Topics, node_id

_PATIENCE_S = 10.0
_MAX_FILE_MB = 512


def fetch_heads(site: Site) -> dict[str, Head]:
    heads: dict[str, Head] = {}

    def received(topic: str, payload: bytes, _retained: bool) -> None:
        with suppress(BadMessage):  # a beacon that garbles its head has merely given none
            if (name := node_id(topic)) in site.beacons.row_of:
                heads[name] = Head.decode(payload, MAX_LEDGER_BYTES)

    with closing(Link(site.settings.mqtt, "verify")) as link:
        link.on(Topics(site.settings.name).head("+"), received)
        link.start()
        if not link.ready.wait(_PATIENCE_S + len(site.beacons) / 1000):
            raise RunError(f"no heads from {link.address}: {link.problem}")
    return dict(heads)


def read_heads(site: Site, path: Path) -> dict[str, Head]:
    """Lines of a topic and its payload, as `mosquitto_sub -v` prints them."""
    topics = Topics(site.settings.name)
    heads = {}
    beacon_of = {topics.head(name).encode(): name for name in site.beacons.ids}
    for number, line in enumerate(read_bytes(path, _MAX_FILE_MB).splitlines(), 1):
        topic, found, payload = line.partition(b"/head ")
        if line.strip() and not found:
            raise InputError(f"should be a topic {topics.head('<id>')} and a payload", path, number)
        with suppress(BadMessage, KeyError):
            heads[beacon_of[topic + b"/head"]] = Head.decode(payload, MAX_LEDGER_BYTES)
    return heads
