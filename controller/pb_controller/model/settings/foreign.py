"""The `[[foreign]]` settings: devices that were not built for this protocol."""

from typing import Literal, Self

from pydantic import Field, model_validator

from pb_proto.mqtt.topics import check_level
from pb_proto.section import Level, Number, Section

ForeignUnit = Literal[
    "J", "V", "mV", "percent", "fraction", "packets", "counter", "dBm", "mW", "uW"
]


class ForeignSource(Section):
    topic: str
    """A topic pattern; `{id}` marks the level that names the device, `+` any other level."""
    id: str | None = None
    """The path of the id in a JSON payload, when the topic does not hold it."""
    device: Level | None = None
    """The one device that all these messages are from, when neither topic nor payload names it."""
    names: dict[str, Level] = {}
    """Our id for each name that the bridge uses, where they differ. A name may hold `/`."""
    each: str | None = None
    """The path of a list with an entry per reading; `id` and `value` then start at an entry."""
    value: str | None = None
    """The path of the reading; absent for a bare number, or if each message is one packet."""
    unit: ForeignUnit
    """`J`, `V`, `mV`, `percent`, `fraction`; for tags `packets`, `counter`, `dBm`, `mW`, `uW`."""
    scale: Number = Field(1.0, gt=0)
    """The number is multiplied by this to be in `unit`."""
    offset: Number = 0.0
    """And then this is added."""

    @property
    def filters(self) -> list[str]:
        """MQTT filters that together cover its topics, for routing and for an ACL."""
        depths = {name.count("/") + 1 for name in self.names} if "{id}" in self.topic else set()
        return [self.topic.replace("{id}", "/".join("+" * n)) for n in sorted(depths | {1})]

    @model_validator(mode="after")
    def _workable(self) -> Self:
        levels = self.topic.split("/")
        if not self.topic or levels[0] == "pb":
            raise ValueError("give a topic outside pb/")
        for level in set(levels) - {"", "+", "{id}"}:
            if "{id}" in level or "+" in level or "#" in level:
                raise ValueError("{id} and + must each be a whole level, and # is not allowed")
            check_level(level)
        if levels.count("{id}") + (self.id is not None) + (self.device is not None) != 1:
            raise ValueError("name the device once: by {id} in the topic, by `id` or by `device`")
        if self.id is not None and self.value is None and self.unit != "packets":
            raise ValueError("a bare number holds no id; give `value`, or use {id}")
        for name in self.names if "{id}" in levels else ():
            if levels[0] == "{id}" and name.startswith("pb/"):
                raise ValueError("give a topic outside pb/")
            for level in name.split("/"):
                check_level(level)
        return self
