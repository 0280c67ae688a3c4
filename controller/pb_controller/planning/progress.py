"""How planning reports its progress."""

from collections.abc import Callable

# Called with the name of a stage, and the share of that stage which is done.
Progress = Callable[[str, float], None]


def silent(stage: str, done: float) -> None:
    """Progress that goes nowhere."""
