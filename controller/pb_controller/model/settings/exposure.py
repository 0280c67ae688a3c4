"""The `[exposure]` settings: where people are, and the limit that protects them."""

from typing import Annotated

from pydantic import (
    Field,
    field_validator,
)

from pb_controller.model.exposure import NamedLimit
from pb_controller.model.settings.places import Area, Coordinate, Span
from pb_proto.mqtt.topics import check_level
from pb_proto.section import Number, Section


class OccupiedArea(Area):
    z: Span = (0.0, 2.0)
    """The heights that people take up, in metres."""
    limit: NamedLimit | Annotated[Number, Field(ge=0)] | None = None
    """This area's own limit, which may be 0; the site's when absent."""
    sensor: str | None = Field(None, min_length=1)
    """An occupancy sensor's MQTT topic. The limit is lifted while that says the area is empty."""
    sensor_key: str | None = None
    """Its reading's key in JSON, if not `occupancy`, `presence`, `occupied` or `motion`."""
    sensor_timeout_s: Number = Field(300.0, gt=0, le=86400)
    """A sensor that has been silent for this many site seconds counts as occupied."""

    @field_validator("sensor")
    @classmethod
    def _plain_topic(cls, topic: str | None) -> str | None:
        if topic is not None and topic.startswith("pb/"):
            raise ValueError("give a topic outside pb/")
        for level in filter(None, (topic or "").split("/")):
            check_level(level)
        return topic


class ExposureSettings(Section):
    limit: NamedLimit | Annotated[Number, Field(gt=0)] = "icnirp-public"
    """`fcc-public`, `fcc-occupational`, `icnirp-public`, `icnirp-occupational`, or W/m2."""
    points: list[Annotated[list[Coordinate], Field(min_length=2, max_length=3)]] = []
    """Occupied points, each `[x, y, z]`, or `[x, y]` for all heights from 0 to 2 m."""
    areas: list[OccupiedArea] = []
    """Occupied areas, each `{x = [from, to], y = [from, to]}`, and `z` unless 0 to 2 m."""
    ground_reflection: bool = False
    """Multiply every power density by 2.56, for a wave that the floor reflects in phase."""
    vacancy_lease_s: Number = Field(30.0, ge=1)
    """The longest lease, in real seconds, while a sensor has lifted an area's limit."""

    @property
    def has_places(self) -> bool:
        """Without any, no exposure limit applies, and nobody is protected."""
        return bool(self.points or self.areas)
