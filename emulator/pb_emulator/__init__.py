"""Emulated beacons and devices. The names in `__all__` are the public API: docs/python.md.

run = pb_emulator.simulate(site, policy="lp", slots=720, seed=0)
"""

from typing import TYPE_CHECKING

from pb_controller.api.lazy import lazy_attributes

if TYPE_CHECKING:
    from pb_emulator.api.comparison import Comparison, compare
    from pb_emulator.api.run import Run, simulate
else:
    __getattr__ = lazy_attributes(
        __name__,
        {
            "Comparison": "pb_emulator.api.comparison",
            "Run": "pb_emulator.api.run",
            "compare": "pb_emulator.api.comparison",
            "simulate": "pb_emulator.api.run",
        },
    )

__all__ = ["Comparison", "Run", "compare", "simulate"]


def __dir__() -> list[str]:
    return __all__
