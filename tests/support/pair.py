"""Two beacons, each 1 m from a person. Together they may radiate PAIR_W."""

import math

import numpy as np

from pb_controller.model.waveform import Waveform
from support.sites import make_site

PAIR_W = 4 * math.pi / 6
PERSON = {"limit": 1, "points": [[0, 0, 0]]}
# Slots of 10 s and leases of 25 s. A setpoint is sent within 5 s, and arrives within 2 s more.
OWN_LEASE_S = 25 + 7
FOREIGN_LEASE_S = 100 + 2 * 7


def pair(beacons_m=((-1, 0), (1, 0)), exposure=PERSON, control=None, **settings):
    control = {"slot_s": 10} | (control or {})
    settings = {"mqtt": {"keepalive_s": 1}} | settings
    return make_site([(-0.4, 2)], beacons_m, exposure=exposure, control=control, **settings)


def wave(*level_w, duty=1.0):
    return Waveform(np.array(level_w, dtype=float), np.ones(len(level_w)) * duty)
