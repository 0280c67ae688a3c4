"""The optimised placement: search each patch of the site in turn, with effort fixed by counts."""

from dataclasses import replace

import numpy as np

from pb_controller.planning.descent import Schedule
from pb_controller.planning.layout import Layout
from pb_controller.planning.objective import Objective
from pb_controller.planning.progress import Progress
from pb_controller.planning.search import Effort, search

_THOROUGH = Effort(
    generations=60,
    children=48,
    survivors=12,
    schedule=Schedule(80, stride=(0.2, 0.01), stiffness=(3, 30)),
    polish=Schedule(600, stride=(0.02, 0.0003), stiffness=(50, 2000)),
)


def optimize(layout: Layout, rng: np.random.Generator, progress: Progress) -> None:
    for cut, done in layout.sweep(layout.movable, rng):
        progress("optimising", done)
        effort = _THOROUGH if layout.is_one_patch else replace(_THOROUGH, generations=2)
        layout.adopt(cut, search(Objective(cut.patch), cut.start, effort, rng))
