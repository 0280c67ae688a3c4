"""What `safety/` has to tell people, beside a slot's outcome. It can change in mid-slot."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from pb_controller.model.settings.exposure import ExposureSettings


@dataclass(frozen=True)
class SafetyNotes:
    # By beacon id: the mean power that it reports, while that is more than it was told.
    excess_w: Mapping[str, float] = field(default_factory=dict)
    # For each of `exposure.areas`: whether its limit is in force. A missing entry means it is.
    occupied: tuple[bool, ...] = ()

    def vacant_areas(self, exposure: ExposureSettings) -> list[int]:
        pairs = zip(exposure.areas, self.occupied, strict=False)
        return [index for index, (area, held) in enumerate(pairs) if area.sensor and not held]


def sensed_area_count(exposure: ExposureSettings) -> int:
    return sum(area.sensor is not None for area in exposure.areas)
