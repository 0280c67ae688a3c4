"""The built-in policies, by name. Nothing else in the controller compares policy names."""

from collections.abc import Mapping

from pb_controller.core.policies.approx import Approx
from pb_controller.core.policies.base import Policy
from pb_controller.core.policies.lp import Lp
from pb_controller.core.policies.predictive import Predictive

BUILT_IN: Mapping[str, Policy] = {"predictive": Predictive(), "lp": Lp(), "approx": Approx()}
DEFAULT = BUILT_IN["predictive"]


def policy_named(name: str) -> Policy:
    """The core imports no user's code, so the default stands in for any other name."""
    return BUILT_IN.get(name, DEFAULT)
