"""The `[[foreign]]` settings: devices that were not built for this protocol."""

from typing import Literal, Self

from pydantic import (
    model_validator,
)

from pb_proto.mqtt.topics import check_level
from pb_proto.section import Section


class ForeignSource(Section):
    topic: str
    """A topic pattern; `{id}` marks the level that names the device, `+` any other level."""
    id: str | None = None
    """The dotted path of the id in a JSON payload, when the topic does not hold it."""
    value: str | None = None
    """The dotted path of the reading; absent when the payload is a bare number."""
    unit: Literal["J", "V", "mV", "percent"]
    """The reading's unit: `J`, `V`, `mV` or `percent`."""

    @model_validator(mode="after")
    def _workable(self) -> Self:
        levels = self.topic.split("/")
        if not self.topic or levels[0] == "pb":
            raise ValueError("give a topic outside pb/")
        for level in set(levels) - {"", "+", "{id}"}:
            if "{id}" in level or "+" in level or "#" in level:
                raise ValueError("{id} and + must each be a whole level, and # is not allowed")
            check_level(level)
        if levels.count("{id}") + (self.id is not None) != 1:
            raise ValueError("name the device once: by {id} in the topic, or by `id`")
        if self.id is not None and self.value is None:
            raise ValueError("a bare number holds no id; give `value`, or use {id}")
        return self
