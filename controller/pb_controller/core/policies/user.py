"""A user's policy behind the policy seam: its answer is checked, and `predictive` stands in.

How the user's code is found, run and timed is the business of `plugins`.
"""

import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from pb_controller.core.charging import predictive_demand
from pb_controller.core.policies import DEFAULT
from pb_controller.core.policies.base import Decision, Situation
from pb_controller.core.policies.user_view import View
from pb_controller.model.arrays import Floats
from pb_controller.solvers.problem import KeepGoing, Solution

PolicyFunction = Callable[[View], ArrayLike]

# General LP solvers return zero only to within their tolerance.
_NEGATIVE_ROUNDING_W = 1e-6
_MOST_ERROR_CHARACTERS = 300


class NoAnswer(Exception):
    """The policy gave no usable powers. The message continues "the policy ..."."""


class Runner(Protocol):
    def ask(self, view: View, keep_going: KeepGoing) -> Floats:
        """Checked powers, or `NoAnswer`."""

    def close(self) -> None: ...


@dataclass(frozen=True, eq=False)
class UserPolicy:
    name: str
    runner: Runner
    learns = True
    strongest_beacon_only = False

    def decide(self, situation: Situation) -> Decision:
        try:
            asked_w = self.runner.ask(View(situation), situation.keep_going)
        except NoAnswer as failure:
            reason = f"the policy {self.name} {failure}; predictive decided this slot"
            return replace(DEFAULT.decide(situation), policy_failure=reason)
        state = situation.state
        supply = situation.supply
        # A stop, an override and a dead beacon are all in these bounds.
        power_w = np.clip(asked_w, supply.lower_w, supply.upper_w)
        # Whatever the policy aims at, a device is called short by the default's measure.
        demand = predictive_demand(situation.site, state, supply)
        return Decision(Solution(power_w, 0.0, state.warm_start), demand, state)

    def close(self) -> None:
        self.runner.close()


def call_checked(function: PolicyFunction, view: View) -> Floats:
    """One finite power, not below zero, for each beacon; or `NoAnswer`."""
    beacon_ids = view.beacon_ids
    try:
        answer = function(view)
    except BaseException as error:  # `sys.exit()` in a policy must not end the controller
        raise NoAnswer(f"raised {describe_error(error)}") from None
    return checked_powers(answer, beacon_ids)


def checked_powers(answer: object, beacon_ids: tuple[str, ...]) -> Floats:
    wanted = f"one power in W for each of the {len(beacon_ids)} beacons"
    try:
        values = np.asarray(answer)
    except Exception:
        values = np.asarray(None)
    if values.dtype.kind not in "fiu":
        found = type(answer).__name__ + (f" of {values.dtype.name}" if values.ndim else "")
        raise NoAnswer(f"returned {found}, not {wanted}")
    if values.shape != (len(beacon_ids),):
        found = f"an array of shape {values.shape}" if values.ndim else "a single number"
        raise NoAnswer(f"returned {found}, not {wanted}")
    power_w: Floats = values.astype(float)
    for row in np.flatnonzero(~np.isfinite(power_w) | (power_w < -_NEGATIVE_ROUNDING_W)):
        raise NoAnswer(f"returned {power_w[row]:g} W for {beacon_ids[row]}")
    return np.maximum(power_w, 0.0)


def describe_error(error: BaseException) -> str:
    """On one line, with the place in the user's own file."""
    text = " ".join(traceback.format_exception_only(error)[-1].split())[:_MOST_ERROR_CHARACTERS]
    if isinstance(error, SyntaxError) and error.filename:
        return f"{text} ({Path(error.filename).name}:{error.lineno})"
    ours = str(Path(__file__).parents[2])
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith((ours, "<frozen")) and "importlib" not in frame.filename
    ]
    if not frames:
        return text
    # The policy's file is the outermost; deeper frames of other files are its libraries'.
    frame = [frame for frame in frames if frame.filename == frames[0].filename][-1]
    return f"{text} ({Path(frame.filename).name}:{frame.lineno})"
