"""Who may read and write which topics of a site, and the same as a Mosquitto ACL file.

Every rule belongs to one named user. Mosquitto's `pattern` rules would be shorter, but they hold
for all users, so a device called "operator" would get the operator's rights.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pb_controller.model.site import Site
from pb_controller.model.waveform import PLUG_DRIVERS
from pb_proto.errors import InputError
from pb_proto.mqtt.border import border_topic
from pb_proto.mqtt.topics import DROPPED_TOPIC, Topics, check_level

_BEACON_READS = ("set", "sign", "head")
_BEACON_WRITES = ("state", "status", "heard", "signed", "head")
# For users whose topics come from settings: a wide pattern must not reach into any site's own.
_EVERY_SITE = (f"{Topics('+').root}/#",)


@dataclass(frozen=True)
class User:
    name: str
    read: Sequence[str] = ()
    write: Sequence[str] = ()
    deny: Sequence[str] = ()
    # A program that has one login for the whole broker gets no prefix. Mosquitto adds up the rules
    # of a user who is named in several sites' files.
    shared: bool = False


class PlugTopics(NamedTuple):
    """A plug's topics, as filters."""

    commands: tuple[str, ...]
    answers: str
    own: tuple[str, ...]  # all that the plug's firmware, or its bridge, publishes on


def user_name(kind: str, node_id: str) -> str:
    """No two nodes share one, nor a node and a role. A password file cannot hold a colon."""
    return f"{kind}-{node_id.replace('%', '%25').replace(':', '%3A')}"


def site_users(
    site: Site,
    gateways: Iterable[str] = (),
    devices: bool = True,
    emulator: bool = False,
    plugs: Mapping[str, PlugTopics] | None = None,
) -> Iterator[User]:
    """`plugs` are by the id of the beacon behind each."""
    topics = Topics(site.settings.name)
    plugs = plugs or {}
    yield from _roles(site, topics)
    if emulator:
        yield _emulator(site, topics, plugs)
    if any(site.beacons.driver != ""):
        yield _agent(site, topics, plugs)
    yield from _plugs(site, plugs)
    for name in dict.fromkeys(gateways):
        sends = [topics.batteries(_level("--gateway", name)), topics.packet("+")]
        yield User(user_name("gateway", name), [topics.slot], sends)
    for name in site.beacons.ids:
        yield _beacon(topics, name)
    for name in site.devices.ids if devices else ():
        sends = [topics.battery(name), topics.packet(name)]
        yield User(user_name("device", name), [topics.slot], sends)


def mosquitto_acl(users: Iterable[User], prefix: str = "") -> str:
    if prefix and ":" in _level("--prefix", prefix):
        raise InputError("--prefix holds ':', which a password file cannot")
    lines = ["# Written by `pbctl acl`. What is not allowed here is denied."]
    for user in users:
        lines += ["", f"user {'' if user.shared else prefix}{user.name}"]
        for access, topics in (("deny", user.deny), ("read", user.read), ("write", user.write)):
            lines += [f"topic {access} {topic}" for topic in dict.fromkeys(topics)]
    return "\n".join(lines) + "\n"


def _roles(site: Site, topics: Topics) -> Iterator[User]:
    settings = site.settings
    everything = f"{topics.root}/#"
    foreign = [_printable(topic) for source in settings.foreign for topic in source.filters]
    sensors = _sensor_topics(site)
    reads = [everything, DROPPED_TOPIC, *foreign, *sensors]
    writes = [everything]
    if site.zones is not None:
        reads.append(border_topic("+"))
    if settings.home_assistant.enabled:
        birth = f"{settings.home_assistant.prefix}/status"
        discovery = f"{settings.home_assistant.prefix}/device/+/config"
        reads += [birth, discovery]
        writes.append(discovery)
        yield User("homeassistant", [everything, discovery], [topics.request, birth], shared=True)
    yield User("controller", reads, writes)
    # `pbctl commission` listens to the devices itself.
    yield User("operator", [everything, *foreign], [topics.request, topics.stop])
    yield User("viewer", [everything])
    if foreign:
        yield User("foreign", write=foreign, deny=_EVERY_SITE)
    if sensors:
        yield User("presence", write=sensors, deny=_EVERY_SITE)


def _beacon(topics: Topics, name: str) -> User:
    own = f"{topics.root}/beacon/{name}"
    return User(
        user_name("beacon", name),
        [topics.slot, topics.stop, *(f"{own}/{leaf}" for leaf in _BEACON_READS)],
        [f"{own}/{leaf}" for leaf in _BEACON_WRITES],
    )


def _agent(site: Site, topics: Topics, plugs: Mapping[str, PlugTopics]) -> User:
    # `pbctl try` looks at the statuses, to see that nothing else is in control.
    reads = [topics.stop, topics.controller_status, topics.beacon_status("+")]
    writes = []
    for name, driver in zip(site.beacons.ids, site.beacons.driver, strict=True):
        if driver:
            reads.append(topics.setpoint(name))
            writes += [topics.beacon_state(name), topics.beacon_status(name)]
        if driver not in ("", "scpi", *PLUG_DRIVERS):
            writes.append(topics.packet("+"))
    for plug in plugs.values():
        reads.append(plug.answers)
        writes += plug.commands
    return User("agent", reads, writes)


def _plugs(site: Site, plugs: Mapping[str, PlugTopics]) -> Iterator[User]:
    """A plug with several relays is named after its first beacon."""
    first_beacon_of = {plug: name for name, plug in reversed(list(plugs.items()))}
    bridge: list[str] = []
    for plug, name in reversed(first_beacon_of.items()):
        if site.beacons.driver[site.beacons.row_of[name]] == "zigbee2mqtt":
            bridge += plug.own
        else:
            # Tasmota subscribes to all of `cmnd/<topic>/#`.
            commands = [topic.replace("/+", "/#") for topic in plug.commands]
            yield User(user_name("plug", name), commands, plug.own)
    if bridge:
        yield User("zigbee2mqtt", bridge, bridge, shared=True)


def _emulator(site: Site, topics: Topics, plugs: Mapping[str, PlugTopics]) -> User:
    air = f"pbemu/{site.settings.name}/#"
    beacon = _beacon(topics, "+")
    reads = [*beacon.read, air]
    writes = [*beacon.write, topics.battery("+"), topics.packet("+"), topics.batteries("+"), air]
    for plug in plugs.values():
        reads += plug.commands
        writes.append(plug.answers)
    return User("emulator", reads, [*writes, *_sensor_topics(site)])


def _sensor_topics(site: Site) -> list[str]:
    return [_printable(area.sensor) for area in site.settings.exposure.areas if area.sensor]


def _printable(topic: str) -> str:
    if not topic.isprintable():
        raise InputError(f"the topic {topic!r} cannot be written in an ACL")
    return topic


def _level(option: str, text: str) -> str:
    try:
        return check_level(text)
    except ValueError as error:
        raise InputError(f"{option} {text!r} {error}") from None
