"""The `[plan]` settings: where beacons may go."""

from pathlib import Path

from pydantic import (
    Field,
)

from pb_controller.model.settings.places import Area, Coordinate
from pb_proto.section import Number, Section


class PlanSettings(Section):
    margin: Number = Field(0.1, ge=0, le=10)
    """Full power must give every device this share more RF power than its mean draw takes."""
    bounds: Area | None = None
    """The floor, as `{x = [from, to], y = [from, to]}`; the devices' extent when absent."""
    height_m: Coordinate | None = None
    """The mounting height; chosen within the devices' heights when absent."""
    keep_out: list[Area] = []
    """Areas where no beacon may go."""
    candidates: Path | None = None
    """A table of the only points where beacons may go."""
    installed: Path | None = None
    """A table of beacons that stay where they are."""
