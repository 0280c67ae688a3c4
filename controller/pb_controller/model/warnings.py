"""Doubts about a site's antennas, walls and measurements, for `check`, `plan` and `run`."""

from collections.abc import Iterator

import numpy as np

from pb_controller.model.arrays import Flags
from pb_controller.model.channel import DistanceChannel, Propagation
from pb_controller.model.radio import link_law
from pb_controller.model.site import Site
from pb_controller.model.walls import Walls

# A fit may be this far above free space through reflections and its own error.
_REFERENCE_TOLERANCE_DB = 3.0
# One link may be this far above: a reflection in phase doubles the field.
_LINK_TOLERANCE_DB = 6.0
# Walls that are counted one by one leave about free space; from here on they may count twice.
_STEEP_BETWEEN_WALLS = 2.5
# Walls are doubted if they are a room away from all devices, or their span is off by this factor.
_LEAST_ROOM_M = 5.0
_WRONG_SCALE = 20.0
# A usual antenna's gain times its two beamwidths in degrees; a lossless one would have 41,253.
_GAIN_TIMES_DEG2 = 30_000.0
_GAIN_TOLERANCE = 4.0  # a factor: a fan beam is wider in its other plane
_NAMED_BEACONS = 3
_UNDERSTATED = (
    "An antenna may be stronger than stated, and then EIRP and exposure are understated: "
    "correct gain_dbi of the beacons or the devices"
)


def radio_warnings(site: Site) -> Iterator[str]:
    yield from _stronger_than_stated(site)
    yield from _antenna_warnings(site)
    yield from _wall_warnings(site)
    if site.barred.any():
        yield (
            f"{_named(site, site.barred)} must stay off: inside an occupied place, or with a limit "
            "of 0, no power is within the exposure limit"
        )
    if site.measured_gains:
        devices, beacons, _ = site.measured_links
        kept = (site.modelled_links.near_source[devices] == beacons[:, None]).any(axis=1)
        if not kept.all():
            yield (
                f"{np.count_nonzero(~kept):,} links of radio.gains are not used: on a site this "
                f"large, only each device's {site.links.near_gain.shape[1]} main links are"
            )


def _stronger_than_stated(site: Site) -> Iterator[str]:
    """Measurements change the links, but exposure and EIRP go by the stated antennas alone."""
    radio = site.settings.radio
    free_space = link_law(radio.frequency_hz, 2.0, site.standard_device_gain)
    if radio.reference_gain_db is not None:
        stated_db = 10 * np.log10(free_space.at_1m * site.standard_beacon_gain)
        if (excess_db := radio.reference_gain_db - stated_db) > _REFERENCE_TOLERANCE_DB:
            yield (
                f"radio.reference_gain_db is {excess_db:.1f} dB above what the stated antennas "
                f"give in free space. {_UNDERSTATED}"
            )
    devices, beacons, measured = site.measured_links
    if not len(measured):
        return
    channel = DistanceChannel(Propagation(free_space, Walls(), 0.0))
    stated = channel.gain(site.devices.position_m, site.antennas, devices, beacons)
    stated *= site.device_factor[devices]
    modelled = site.channel.gain(site.devices.position_m, site.antennas, devices, beacons)
    modelled *= site.device_factor[devices]
    above_free_space_db = 10 * np.log10(measured / stated)
    above_model_db = 10 * np.log10(measured / np.maximum(modelled, 1e-30))
    # One link far above free space, or even a beacon's worst link far above the model.
    excess_db = np.full(len(site.beacons), -np.inf)
    np.maximum.at(excess_db, beacons, above_free_space_db)
    always_db = np.full(len(site.beacons), np.inf)
    np.minimum.at(always_db, beacons, np.where(above_free_space_db > 0, above_model_db, 0.0))
    strong = (excess_db > _LINK_TOLERANCE_DB) | ((always_db > _LINK_TOLERANCE_DB) & (excess_db > 0))
    if strong.any():
        yield (
            f"radio.gains has links of {_named(site, strong)} up to {excess_db[strong].max():.1f} "
            f"dB above what the stated antennas give in free space. {_UNDERSTATED}"
        )


def _antenna_warnings(site: Site) -> Iterator[str]:
    antennas = site.antennas
    beacons = site.beacons
    radio = site.settings.radio
    if antennas.unaimed.any():
        yield (
            f"no azimuth_deg is given for the beam of {_named(site, antennas.unaimed)}: links take "
            "it as 0, along +x, and exposure as any direction"
        )
    # Gain times the square of the beamwidth is about constant for a single beam.
    narrow = _GAIN_TIMES_DEG2 / antennas.beamwidth_deg**2 > _GAIN_TOLERANCE * antennas.gain
    if narrow.any():
        row = int(narrow.argmax())
        usual_dbi = 10 * np.log10(_GAIN_TIMES_DEG2 / antennas.beamwidth_deg[row] ** 2)
        yield (
            f"the beam of {_named(site, narrow)} is too narrow for its gain: "
            f"{antennas.beamwidth_deg[row]:g} degrees usually means {usual_dbi:.0f} dBi, not "
            f"{10 * np.log10(antennas.gain[row]):.1f}. Exposure may be understated; state gain_dbi"
        )
    aimed = ~np.isnan(beacons.azimuth_deg) | ~np.isnan(beacons.tilt_deg)
    if (aimed & ~antennas.has_beam).any():
        yield (
            f"a direction is given for {_named(site, aimed & ~antennas.has_beam)}, but neither "
            "beamwidth_deg nor pattern: it is ignored, and the full gain goes in all directions"
        )
    if radio.channel == "distance" and (antennas.directional or len(site.walls)):
        yield 'radio.channel is "distance", so links ignore the beams and walls'
    if radio.reference_gain_db is None:
        return
    if radio.polarisation_loss_db:
        yield "radio.polarisation_loss_db is not used: radio.reference_gain_db includes it"
    if len(antennas) and not np.isclose(antennas.gain, site.standard_beacon_gain).any():
        yield (
            f"radio.reference_gain_db is for a {10 * np.log10(site.standard_beacon_gain):.1f} dBi "
            "antenna, which no beacon has: links gain or lose the difference. If it was measured "
            "with these beacons, put their gain_dbi into [beacon]"
        )


def _wall_warnings(site: Site) -> Iterator[str]:
    if not len(site.walls):
        return
    exponent = site.settings.radio.path_loss_exponent
    if exponent >= _STEEP_BETWEEN_WALLS:
        yield (
            f"radio.path_loss_exponent is {exponent:g}, which usually stands for walls, and "
            "radio.walls counts them again: remove it, or fit both with `pbctl calibrate`"
        )
    ends_m = site.walls.segments_m.reshape(-1, 2)
    devices_m = site.devices.position_m[:, :2]
    low_m = ends_m.min(axis=0)
    high_m = ends_m.max(axis=0)
    gap_m = np.maximum(low_m - devices_m.max(axis=0), devices_m.min(axis=0) - high_m)
    scale = np.ptp(ends_m, axis=0).max() / max(np.ptp(devices_m, axis=0).max(), _LEAST_ROOM_M)
    if gap_m.max() > _LEAST_ROOM_M or not 1 / _WRONG_SCALE < scale < _WRONG_SCALE:
        yield (
            f"the walls span x {low_m[0]:.4g} to {high_m[0]:.4g} m and y {low_m[1]:.4g} to "
            f"{high_m[1]:.4g} m, which is not where the devices are: check their unit and origin"
        )


def _named(site: Site, flags: Flags) -> str:
    return site.beacons.named(np.flatnonzero(flags), _NAMED_BEACONS)
