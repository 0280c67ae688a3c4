"""Who may read and write which topics of a site, and the same as a Mosquitto ACL file.

Every rule belongs to one named user. Mosquitto's `pattern` rules would be shorter, but they hold
for all users, so a device called "operator" would get the operator's rights.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from pb_controller.model.site import Site
from pb_proto.errors import InputError
from pb_proto.mqtt.border import border_topic
from pb_proto.mqtt.topics import DROPPED_TOPIC, Topics, check_level

_BEACON_READS = ("set", "sign", "head")
_BEACON_WRITES = ("state", "status", "heard", "signed", "head")


@dataclass(frozen=True)
class User:
    name: str
    read: Sequence[str] = ()
    write: Sequence[str] = ()
    deny: Sequence[str] = ()


def user_name(kind: str, node_id: str) -> str:
    """No two nodes share one, nor a node and a role. A password file cannot hold a colon."""
    return f"{kind}-{node_id.replace('%', '%25').replace(':', '%3A')}"


def site_users(
    site: Site, gateways: Iterable[str] = (), devices: bool = True, emulator: bool = False
) -> Iterator[User]:
    topics = Topics(site.settings.name)
    yield from _roles(site, topics)
    if emulator:
        air, beacon = f"pbemu/{site.settings.name}/#", _beacon(topics, "+")
        reports = [topics.battery("+"), topics.batteries("+")]
        yield User("emulator", [*beacon.read, air], [*beacon.write, *reports, air])
    for name in dict.fromkeys(gateways):
        yield User(
            user_name("gateway", _level("--gateway", name)), [topics.slot], [topics.batteries(name)]
        )
    for name in site.beacons.ids:
        yield _beacon(topics, name)
    for name in site.devices.ids if devices else ():
        yield User(user_name("device", name), [topics.slot], [topics.battery(name)])


def mosquitto_acl(users: Iterable[User], prefix: str = "") -> str:
    if prefix and ":" in _level("--prefix", prefix):
        raise InputError("--prefix holds ':', which a password file cannot")
    lines = ["# Written by `pbctl acl`. What is not allowed here is denied."]
    for user in users:
        lines += ["", f"user {prefix}{user.name}"]
        for access, topics in (("deny", user.deny), ("read", user.read), ("write", user.write)):
            lines += [f"topic {access} {topic}" for topic in topics]
    return "\n".join(lines) + "\n"


def _roles(site: Site, topics: Topics) -> Iterator[User]:
    settings, everything = site.settings, f"{topics.root}/#"
    foreign = [_foreign_filter(source.topic) for source in settings.foreign]
    reads, writes = [everything, DROPPED_TOPIC, *foreign], [everything]
    if site.zones is not None:
        reads.append(border_topic("+"))
    if settings.home_assistant.enabled:
        prefix = settings.home_assistant.prefix
        birth, discovery = f"{prefix}/status", f"{prefix}/device/+/config"
        reads, writes = [*reads, birth, discovery], [*writes, discovery]
        yield User("homeassistant", [everything, discovery], [topics.request, birth])
    yield User("controller", reads, writes)
    yield User("operator", [everything], [topics.request, topics.stop])
    yield User("viewer", [everything])
    if foreign:
        # A wide pattern must not reach into the topics of this site, or of another.
        yield User("foreign", write=foreign, deny=[f"{Topics('+').root}/#"])


def _beacon(topics: Topics, name: str) -> User:
    own = f"{topics.root}/beacon/{name}"
    return User(
        user_name("beacon", name),
        [topics.slot, topics.stop, *(f"{own}/{leaf}" for leaf in _BEACON_READS)],
        [f"{own}/{leaf}" for leaf in _BEACON_WRITES],
    )


def _foreign_filter(pattern: str) -> str:
    if not pattern or not pattern.isprintable():
        raise InputError(f"foreign.topic {pattern!r} cannot be written in an ACL")
    return "/".join("+" if "{id}" in level else level for level in pattern.split("/"))


def _level(option: str, text: str) -> str:
    try:
        return check_level(text)
    except ValueError as error:
        raise InputError(f"{option} {text!r} {error}") from None
