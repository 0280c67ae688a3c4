"""Counts and powers as short text."""


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def watts(power_w: float) -> str:
    return f"{power_w:,.1f} W" if power_w >= 10 else f"{power_w:.3g} W"
