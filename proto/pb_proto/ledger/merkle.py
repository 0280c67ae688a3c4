"""A hash tree, so that a beacon checks its own statement without seeing all the others."""

from collections.abc import Iterable
from functools import reduce

from pb_proto.ledger.blocks import digest


class Tree:
    def __init__(self, statements: Iterable[str]) -> None:
        self._levels = [[_leaf(text) for text in statements]]
        while len(level := self._levels[-1]) > 1:
            pairs = [level[start : start + 2] for start in range(0, len(level), 2)]
            self._levels.append([reduce(_parent, pair) for pair in pairs])
        self.root = level[0]

    def proof(self, index: int) -> list[str]:
        """The sibling hashes on the way from one statement to the root."""
        siblings = ((level, (index >> depth) ^ 1) for depth, level in enumerate(self._levels))
        return [level[sibling] for level, sibling in siblings if sibling < len(level)]


def root_of(statement: str, proof: list[str]) -> str:
    return reduce(_parent, proof, _leaf(statement))


def _leaf(statement: str) -> str:
    return digest(b"\0" + statement.encode())


def _parent(one: str, other: str) -> str:
    """The lower hash goes first, so a proof needs no lefts and rights."""
    return digest(b"\1" + bytes.fromhex(min(one, other) + max(one, other)))
