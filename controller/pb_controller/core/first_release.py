"""The state as the first release stored it, brought up to the present estimator.

That release had no column for other income, and always four links a device, padded with -1.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pb_controller.core.state import INCOME, Belief, State, initial_belief, with_links
from pb_controller.model.site import Site


def with_stored_belief(site: Site, state: State, stored: Mapping[str, Any]) -> State:
    """`state` has what else was stored. `stored` has keys such as `state.belief.mean`."""
    fresh = initial_belief(site)
    arrays = {
        part.name: stored.get(f"state.belief.{part.name}", getattr(fresh, part.name))
        for part in fields(Belief)
    }
    covariance = np.insert(np.insert(arrays["covariance"], INCOME, 0.0, 1), INCOME, 0.0, 2)
    covariance[:, INCOME, INCOME] = fresh.covariance[:, INCOME, INCOME]
    arrays |= {"mean": np.insert(arrays["mean"], INCOME, 0.0, 1), "covariance": covariance}
    arrays["prior_mean"] = np.ones(arrays["settled_factor"].shape)
    arrays["prior_precision"] = arrays["prior_mean"] * fresh.prior_precision[:, :1]
    belief = with_links(site, Belief(**arrays), fresh.link_beacon)
    # Every report then counted as a measurement, from a gauge that works.
    record = replace(
        state.record,
        claim_age_slots=state.record.silent_slots,
        responsive=np.isfinite(belief.unseen_slots),
    )
    return replace(state, belief=belief, record=record)
