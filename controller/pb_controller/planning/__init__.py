"""Where beacons should go, and whether a site can be sustained.

Judging a site, for `pbctl check`:

    steady.py       peak powers, margins and the least steady power
    assess.py       the verdict, and why devices fall short
    risk.py         each device's chance of starving
    supply.py       the power drawn from the mains

Placing beacons, for `pbctl plan`, starts at `place.py`, `fewest.py` or `moves.py`. These use:

    gradient/       a continuous search, where gain depends on distance alone
    tiles/          the same for large sites, on all cores
    mounts/         a choice among places and directions, for beams and walls
    clusters.py     the paper's placements

`report.py`, `assumptions.py`, `maps.py` and `output.py` present the result.
"""
