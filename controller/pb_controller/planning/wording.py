"""Counts, powers and lists of ids as short text."""

from collections.abc import Sequence

from pb_controller.model.arrays import Ints

_MOST_NAMED = 20


def named(ids: Sequence[str], rows: Ints, most: int = _MOST_NAMED) -> str:
    """The ids of the first few rows, and how many more there are."""
    more = f" and {len(rows) - most:,} more" if len(rows) > most else ""
    return ", ".join(ids[row] for row in rows[:most]) + more


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def watts(power_w: float) -> str:
    return f"{power_w:,.1f} W" if power_w >= 10 else f"{power_w:.3g} W"
