"""A small ray tracer for one storey, to judge plans by. It shares no code with the model.

Walls reach from floor to ceiling. Each surface is a slab that reflects and transmits by Fresnel's
equations, with vertical polarisation. The direct path is exact. Reflected rays are launched at
random, and counted by their length within a sphere around each device. Paths add in power. There
is no diffraction and no furniture.
"""

import numpy as np

FREQUENCY_HZ = 915e6
WAVELENGTH_M = 299_792_458 / FREQUENCY_HZ
CEILING_M = 3.0
# Relative permittivity, conductivity in S/m at 915 MHz, and thickness in metres.
SLABS = {
    "concrete": (5.2, 0.043, 0.2),
    "brick": (3.9, 0.023, 0.12),
    "plasterboard": (2.7, 0.008, 0.025),
    "metal": (1.0, 1e7, 0.002),
}
RAYS = 8000
INTERACTIONS = 5
SPHERE_M = 0.4


def antenna_gain(direction, azimuth_deg, tilt_deg):
    """An 8 dBi panel that is 65 degrees wide, towards these unit vectors."""
    azimuth, tilt = np.radians([azimuth_deg, tilt_deg])
    left = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    ahead = np.array(
        [np.cos(azimuth) * np.cos(tilt), np.sin(azimuth) * np.cos(tilt), -np.sin(tilt)]
    )
    across_deg = np.degrees(np.arctan2(direction @ left, direction @ ahead))
    up_deg = np.degrees(np.arcsin((direction @ np.cross(ahead, left)).clip(-1, 1)))
    return 10 ** ((8 - np.minimum(12 * (across_deg**2 + up_deg**2) / 65**2, 30)) / 10)


def slab_shares(slab, cosine, horizontal):
    """The shares of power that slabs reflect and transmit, at this cosine from their normal."""
    permittivity = slab[..., 0] - 1j * slab[..., 1] / (2 * np.pi * FREQUENCY_HZ * 8.854e-12)
    root = np.sqrt(permittivity - 1 + cosine**2)
    outside = np.where(horizontal, permittivity, 1) * cosine
    face = (outside - root) / (outside + root)
    delay = np.exp(-2j * np.pi * slab[..., 2] * root / WAVELENGTH_M)
    echoes = 1 - (face * delay) ** 2
    return abs(face * (1 - delay**2) / echoes) ** 2, abs((1 - face**2) * delay / echoes) ** 2


class Storey:
    def __init__(self, walls_m, materials):
        """`walls_m` is (walls, end, x y). The floor and the ceiling are the last two surfaces."""
        self.start_m = walls_m[:, 0]
        along_m = walls_m[:, 1] - walls_m[:, 0]
        self.length_m = np.linalg.norm(along_m, axis=1)
        self.along = along_m / self.length_m[:, None]
        upright = np.column_stack([-self.along[:, 1], self.along[:, 0], 0 * self.length_m])
        self.normal = np.vstack([upright, [0, 0, 1], [0, 0, 1]])
        self.offset_m = np.r_[np.vecdot(upright[:, :2], self.start_m), 0, CEILING_M]
        self.slab = np.array([SLABS[name] for name in [*materials, "concrete", "concrete"]])
        self.horizontal = self.normal[:, 2] == 1

    def gains(self, devices_m, beacon_m, azimuth_deg, tilt_deg, rng):
        """Power at each isotropic device, per watt into the beacon's antenna."""
        distance_m = np.linalg.norm(devices_m - beacon_m, axis=1)
        direction = (devices_m - beacon_m) / distance_m[:, None]
        _, through = slab_shares(self.slab, abs(direction @ self.normal.T), self.horizontal)
        crossed = self._hits_m(beacon_m[None], direction) < distance_m[:, None]
        density = antenna_gain(direction, azimuth_deg, tilt_deg) / (4 * np.pi * distance_m**2)
        density *= np.where(crossed, through, 1).prod(axis=1)
        density += self._reflected_density(devices_m, beacon_m, azimuth_deg, tilt_deg, rng)
        return density * WAVELENGTH_M**2 / (4 * np.pi)

    def _reflected_density(self, devices_m, beacon_m, azimuth_deg, tilt_deg, rng):
        direction = rng.normal(size=(4 * RAYS, 3))
        direction /= np.linalg.norm(direction, axis=1, keepdims=True)
        gain = antenna_gain(direction, azimuth_deg, tilt_deg)
        direction = direction[rng.choice(len(gain), RAYS, p=gain / gain.sum())]
        power = np.full(RAYS, gain.mean() / RAYS)
        origin_m = np.tile(beacon_m, (RAYS, 1))
        reflected = np.zeros(RAYS, dtype=bool)
        total = np.zeros(len(devices_m))
        for _ in range(INTERACTIONS + 1):
            hits_m = self._hits_m(origin_m, direction)
            surface = hits_m.argmin(axis=1)
            run_m = hits_m.min(axis=1).clip(max=1e3)
            ahead_m = direction @ devices_m.T - np.vecdot(origin_m, direction)[:, None]
            away_m2 = np.square(devices_m).sum(axis=1) - 2 * origin_m @ devices_m.T
            away_m2 += np.square(origin_m).sum(axis=1, keepdims=True)
            half_m = np.sqrt((SPHERE_M**2 - away_m2 + ahead_m**2).clip(min=0))
            inside_m = np.minimum(ahead_m + half_m, run_m[:, None]) - (ahead_m - half_m).clip(min=0)
            total += (power * reflected) @ inside_m.clip(min=0)

            normal = self.normal[surface]
            cosine = np.vecdot(direction, normal)
            back, through = slab_shares(self.slab[surface], abs(cosine), self.horizontal[surface])
            through *= ~self.horizontal[surface]  # what leaves the storey is lost
            turns = rng.random(RAYS) * (back + through) < back
            power *= back + through
            origin_m = origin_m + run_m[:, None] * direction
            direction = direction - 2 * (turns * cosine)[:, None] * normal
            reflected |= turns
        return total / (4 / 3 * np.pi * SPHERE_M**3)

    def _hits_m(self, origin_m, direction):
        """How far each ray runs to each surface; inf where it misses."""
        with np.errstate(divide="ignore", invalid="ignore"):
            run_m = (self.offset_m - origin_m @ self.normal.T) / (direction @ self.normal.T)
            at_m = origin_m[:, :2] @ self.along.T - np.vecdot(self.start_m, self.along)
            at_m = at_m + run_m[:, :-2] * (direction[:, :2] @ self.along.T)
        on_wall = np.pad((at_m >= 0) & (at_m <= self.length_m), ((0, 0), (0, 2)), constant_values=1)
        return np.where(on_wall & (run_m > 1e-6), run_m, np.inf)
