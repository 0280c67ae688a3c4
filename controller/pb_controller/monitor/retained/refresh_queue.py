"""Whose retained topic is refreshed next, when a slot has no time for all."""

import numpy as np

from pb_controller.model.arrays import Ints

_TROUBLED_SHARE = 0.8  # of a round; the rest keeps the other nodes' topics from going stale


class RefreshQueue:
    def __init__(self, count: int) -> None:
        self._turn = 0
        self._last_turn = np.zeros(count, dtype=np.int64)
        self._published_trouble = np.zeros(count, dtype=np.int64)

    def next_rows(self, trouble: Ints, most: int) -> list[int]:
        """Changes of trouble, then lasting trouble, then the rest; the longest waiting first."""
        waiting = np.argsort(self._last_turn, kind="stable")
        changed = (trouble != self._published_trouble)[waiting]
        urgent = np.concatenate([waiting[changed], waiting[~changed & (trouble[waiting] > 0)]])
        first = urgent[: int(np.ceil(_TROUBLED_SHARE * most))].tolist()
        return list(dict.fromkeys(first + waiting[:most].tolist()))[:most]

    def is_new(self, row: int) -> bool:
        return not self._last_turn[row]

    def published(self, row: int, trouble: int) -> None:
        self._turn += 1
        self._last_turn[row] = self._turn
        self._published_trouble[row] = trouble
