"""Transmitting antennas: where each one is, where it points, and its gain in every direction.

Azimuth is counter-clockwise from +x, and tilt is below the horizontal. In an antenna's own frame
a direction is `left_deg` of the boresight and `up_deg` above it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pb_controller.model.arrays import Flags, Floats, Ints, Texts
from pb_controller.model.beacons import Beacons
from pb_controller.model.radio import from_db
from pb_proto.errors import InputError

# The antenna element of 3GPP TR 38.901, table 7.3-1, loses 3 dB at half its beamwidth, and 30 dB
# at the most.
_DB_AT_ONE_BEAMWIDTH = 12.0
_MAX_ATTENUATION_DB = 30.0
_WHOLE_DEGREES = np.arange(360.0)


@dataclass(frozen=True, eq=False)
class Pattern:
    """Two measured cuts through an antenna's pattern, in dB below the peak, one value a degree.

    As in an MSI file, horizontal angles run clockwise from the boresight and vertical ones down.
    """

    gain_dbi: float
    horizontal_db: Floats
    vertical_db: Floats

    def attenuation_db(self, left_deg: Floats, up_deg: Floats) -> Floats:
        """The sum of both cuts, down to the deepest null that was measured in either."""
        across_db = np.interp(-left_deg, _WHOLE_DEGREES, self.horizontal_db, period=360)
        upward_db = np.interp(-up_deg, _WHOLE_DEGREES, self.vertical_db, period=360)
        deepest_db = max(self.horizontal_db.max(), self.vertical_db.max())
        attenuation_db: Floats = np.minimum(across_db + upward_db, deepest_db)
        return attenuation_db

    def least_attenuation_db(self, off_axis_deg: Floats) -> Floats:
        """A lower bound for all directions that are at least this far from the boresight."""
        # Between whole degrees the pattern is at least its least value at the corners of that
        # square degree, and those are within 2 degrees.
        least_db: Floats = self._envelope_db[np.maximum(off_axis_deg - 2, 0).astype(int)]
        return least_db

    @cached_property
    def _envelope_db(self) -> Floats:
        """For each whole degree off the boresight, the least attenuation there or farther off."""
        left_deg, up_deg = np.meshgrid(np.arange(-180.0, 181), np.arange(-90.0, 91))
        cosine = np.cos(np.radians(left_deg)) * np.cos(np.radians(up_deg))
        off_axis_deg = np.degrees(np.arccos(cosine))
        least_db = np.full(181, np.inf)
        np.minimum.at(least_db, off_axis_deg.astype(int), self.attenuation_db(left_deg, up_deg))
        return np.minimum.accumulate(least_db[::-1])[::-1]


@dataclass(frozen=True, eq=False)
class Antennas:
    """One row per beacon. An antenna with neither a beamwidth nor a pattern is isotropic."""

    position_m: Floats  # (antennas, 3)
    gain: Floats  # at the peak, as a factor
    azimuth_deg: Floats  # NaN if not stated; links then take 0
    tilt_deg: Floats
    beamwidth_deg: Floats  # NaN if it has none, or has a pattern
    pattern: Texts  # a key of `patterns`, or empty
    patterns: Mapping[str, Pattern]

    @staticmethod
    def of(beacons: Beacons, default_gain: float, patterns: Mapping[str, Pattern]) -> "Antennas":
        """A beacon's gain is its `gain_dbi`, or else its pattern's, or else the default."""
        gain = np.full(len(beacons), default_gain)
        used = {}
        for name in np.unique(beacons.pattern[beacons.pattern != ""]).tolist():
            if name not in patterns:
                raise InputError(f"the antenna pattern {name} was not read with this site")
            used[name] = patterns[name]
            gain[beacons.pattern == name] = 10 ** (patterns[name].gain_dbi / 10)
        return Antennas(
            position_m=beacons.position_m,
            gain=np.where(np.isnan(beacons.gain_dbi), gain, 10 ** (beacons.gain_dbi / 10)),
            azimuth_deg=beacons.azimuth_deg,
            tilt_deg=np.nan_to_num(beacons.tilt_deg),
            beamwidth_deg=np.where(beacons.pattern == "", beacons.beamwidth_deg, np.nan),
            pattern=beacons.pattern,
            patterns=used,
        )

    def __len__(self) -> int:
        return len(self.gain)

    def take(self, rows: Ints) -> "Antennas":
        arrays = ("position_m", "gain", "azimuth_deg", "tilt_deg", "beamwidth_deg", "pattern")
        return replace(self, **{name: getattr(self, name)[rows] for name in arrays})

    @cached_property
    def has_beam(self) -> Flags:
        beam: Flags = ~np.isnan(self.beamwidth_deg) | (self.pattern != "")
        return beam

    @property
    def directional(self) -> bool:
        return bool(self.has_beam.any())

    @cached_property
    def unaimed(self) -> Flags:
        """The beams that need an azimuth and have none."""
        flags: Flags = self.has_beam & np.isnan(self.azimuth_deg)
        return flags & (np.abs(self.tilt_deg) < 90)

    @cached_property
    def boresight(self) -> Floats:
        """Unit vectors, (antennas, 3)."""
        cos_azimuth, sin_azimuth, cos_tilt, sin_tilt = self._rotation
        return np.column_stack([cos_azimuth * cos_tilt, sin_azimuth * cos_tilt, -sin_tilt])

    @cached_property
    def facing(self) -> Floats:
        """The boresights of aimed beams, and zero for the other antennas."""
        aimed: Flags = self.has_beam & ~self.unaimed
        return self.boresight * aimed[:, None]

    def gain_towards(self, offset_m: Floats, rows: Ints) -> Floats:
        """The gain of antennas `rows` towards points at `offset_m` (..., 3) from them.

        A beamwidth B gives `min(12 (left / B)^2 + 12 (up / B)^2, 30)` dB below the peak, which
        is the element of 3GPP TR 38.901 with its 65 degrees replaced by B.
        """
        if not self.directional:
            return self.gain[rows] * np.ones(offset_m.shape[:-1])
        cos_azimuth, sin_azimuth, cos_tilt, sin_tilt = (part[rows] for part in self._rotation)
        level_m = offset_m[..., 0] * cos_azimuth + offset_m[..., 1] * sin_azimuth
        left_m = offset_m[..., 1] * cos_azimuth - offset_m[..., 0] * sin_azimuth
        # Adding zero turns -0.0 into 0.0, which would otherwise be behind the antenna.
        ahead_m = level_m * cos_tilt - offset_m[..., 2] * sin_tilt + 0.0
        up_m = level_m * sin_tilt + offset_m[..., 2] * cos_tilt
        left_deg = np.degrees(np.arctan2(left_m, ahead_m))
        up_deg = np.degrees(np.arctan2(up_m, np.sqrt(ahead_m**2 + left_m**2)))
        attenuation_db = self._beam_attenuation_db(left_deg**2 + up_deg**2, rows)
        for pattern, own in self._by_pattern(rows, attenuation_db.shape):
            attenuation_db[own] = pattern.attenuation_db(left_deg[own], up_deg[own])
        return self.gain[rows] * from_db(-attenuation_db)

    def least_attenuation_db(self, off_axis_deg: Floats, rows: Ints) -> Floats:
        """A lower bound for all directions at least this far from the boresights of `rows`."""
        # On a sphere, left^2 + up^2 is never less than the square of the angle off the axis.
        attenuation_db = self._beam_attenuation_db(off_axis_deg**2, rows)
        for pattern, own in self._by_pattern(rows, attenuation_db.shape):
            attenuation_db[own] = pattern.least_attenuation_db(off_axis_deg[own])
        return np.where(self.unaimed[rows], 0.0, attenuation_db)

    @cached_property
    def _rotation(self) -> tuple[Floats, Floats, Floats, Floats]:
        azimuth = np.radians(np.nan_to_num(self.azimuth_deg))
        tilt = np.radians(self.tilt_deg)
        return np.cos(azimuth), np.sin(azimuth), np.cos(tilt), np.sin(tilt)

    @cached_property
    def _db_per_deg2(self) -> Floats:
        return np.nan_to_num(_DB_AT_ONE_BEAMWIDTH / self.beamwidth_deg**2)

    @cached_property
    def _pattern_number(self) -> Ints:
        number = np.full(len(self), -1)
        for index, name in enumerate(self.patterns):
            number[self.pattern == name] = index
        return number

    def _beam_attenuation_db(self, angle_deg2: Floats, rows: Ints) -> Floats:
        return np.asarray(np.minimum(self._db_per_deg2[rows] * angle_deg2, _MAX_ATTENUATION_DB))

    def _by_pattern(self, rows: Ints, shape: tuple[int, ...]) -> Iterator[tuple[Pattern, Flags]]:
        for index, pattern in enumerate(self.patterns.values()):
            yield pattern, np.broadcast_to(self._pattern_number[rows] == index, shape)
