"""The `[plan]` settings: what a plan must achieve, where beacons may go, and the floor's image."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from pb_controller.model.settings.places import Area, Coordinate
from pb_proto.section import Number, Section


class PlanSettings(Section):
    margin: Number = Field(0.1, ge=0, le=10)
    """Full power must give every device this share more RF power than its mean draw takes."""
    confidence: Number | None = Field(None, ge=0.5, le=0.9999)
    """The chance with which each device must be fed, if links scatter by `radio.scatter_db`."""
    bounds: Area | None = None
    """The floor, as `{x = [from, to], y = [from, to]}`; the devices' extent when absent."""
    mount: Literal["anywhere", "walls", "ceiling"] = "anywhere"
    """`anywhere`, `walls` (facing into the room) or `ceiling` (at `height_m`, facing down)."""
    height_m: Coordinate | None = None
    """The mounting height; chosen within the devices' heights, or above people, when absent."""
    keep_out: list[Area] = []
    """Areas where no beacon may go."""
    candidates: Path | None = None
    """A table of the only points where beacons may go. A direction stated there is kept."""
    installed: Path | None = None
    """A table of beacons that stay where they are."""
    image: Path | None = None
    """A PNG or JPEG of the floor, shown under the maps and the dashboard."""
    image_bounds: Area | None = None
    """Where the image's edges are, as `{x = [left, right], y = [bottom, top]}` in metres."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.mount == "ceiling" and self.height_m is None and self.candidates is None:
            raise ValueError("mount = 'ceiling' needs the ceiling's height, as height_m")
        edges = self.image_bounds
        if self.image is not None and edges is None:
            raise ValueError("image needs image_bounds, which say where its edges are in metres")
        if edges is not None and (edges.x[0] == edges.x[1] or edges.y[0] == edges.y[1]):
            raise ValueError("image_bounds should have a width and a depth")
        return self
