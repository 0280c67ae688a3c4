"""Deterministic simulation of the daemon's state machine through seeded schedules of faults.

    network.py     a made-up clock and broker, with late and lost messages
    nodes.py       beacons, and controllers that run the real `Machine`
    oracle.py      what must hold at every instant; it shares no code with the controller
    schedule.py    one seed's site and faults

Replay a seed, with every message: PYTHONPATH=tests python -m support.faultsim SEED
"""
