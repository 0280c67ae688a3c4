"""What zones tell each other."""

from typing import Annotated

from pydantic import Field

from pb_proto.mqtt.messages import Message, Watts
from pb_proto.mqtt.topics import Topics

MAX_BORDER_BEACONS = 5000
MAX_BORDER_BYTES = 2 * 1024 * 1024


def border_topic(zone_name: str) -> str:
    return f"{Topics(zone_name).root}/border"


class Border(Message):
    """`border`: each slot, in as many messages as it takes. Never retained."""

    power_w: Annotated[dict[str, Watts], Field(max_length=MAX_BORDER_BEACONS)]
    """The mean power of this zone's beacons that are near another zone, by id."""
    valid_s: Annotated[float, Field(ge=0, le=1e7)]
    """Real seconds from receipt, after which those beacons count as silent."""
