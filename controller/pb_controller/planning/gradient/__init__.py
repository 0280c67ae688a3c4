"""Placement by gradient descent, for sites where a link's gain depends on its length alone.

    placement.py    the whole site's beacons, from which patches are taken and put back
    patch.py        one patch, and a batch of trial placements for it
    objective.py    the cost of a trial, and its gradient
    descent.py      improves a batch of trials
    evolution.py    makes new trials from the best, to escape local minima
    sweeps.py       applies that search to every patch in turn

Constants that control effort were tuned with `benchmarks/planning.py`.
"""
