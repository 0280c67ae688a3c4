"""Bring the state in a checkpoint of an earlier format up to the present one, as it is read.

| Format | What changed |
|-|-|
| 1 | The first release |
| 2 | Checkpoints state their format, and hold every field of the site. Blocks hold the nodes' |
|   | condition and what was on air. The state has no leases, and the estimator has new parts |
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pb_controller.core.state import State, initial_state
from pb_controller.model.site import Site
from pb_controller.store.packing import flatten, rebuild


def stored_format(items: Mapping[str, Any]) -> int:
    return int(items.get("format", 1))


def state_from_format_1(site: Site, stored: Mapping[str, Any]) -> State:
    """The solver's warm start is left behind: it saves time, and holds no knowledge."""
    items = flatten(initial_state(site), "state")
    for name, fresh in items.items():
        if name in stored and np.shape(stored[name]) == np.shape(fresh):
            items[name] = stored[name]
    return rebuild(State, items, "state")
