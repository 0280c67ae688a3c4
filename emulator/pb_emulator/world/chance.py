"""Seeded draws that depend on the purpose and the slot, never on which process asks, or when."""

import zlib

import numpy as np


def dice(seed: int, purpose: str, slot: int = 0) -> np.random.Generator:
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), slot])
