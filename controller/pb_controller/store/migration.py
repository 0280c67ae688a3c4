"""Bring the state in a checkpoint of an earlier format up to the present one, as it is read.

Format 1 is the first release's. In format 2 a checkpoint states its format and has every field of
the site, the state has no leases, and the estimator has more columns. A block also has the nodes'
condition and what was on air.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pb_controller.core.first_release import with_stored_belief
from pb_controller.core.state import State, initial_state
from pb_controller.model.site import Site
from pb_controller.store.packing import flatten, rebuild


def stored_format(items: Mapping[str, Any]) -> int:
    return int(items.get("format", 1))


def state_from_format_1(site: Site, stored: Mapping[str, Any]) -> State:
    """New parts start as on a new site, and the estimator's own are converted.

    The solver's warm start is left behind: it saves time, and holds no knowledge.
    """
    items = flatten(initial_state(site), "state")
    for name, fresh in items.items():
        if name in stored and np.shape(stored[name]) == np.shape(fresh):
            items[name] = stored[name]
    return with_stored_belief(site, rebuild(State, items, "state"), stored)
