"""Values that follow from a site alone are worked out once, and not in every slot."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

Key = TypeVar("Key")
Value = TypeVar("Value")


def per_site(compute: Callable[[Key], Value]) -> Callable[[Key], Value]:
    """Keep the result for as long as the argument lives, which is a site or its devices.

    The result is shared, so nobody may change it. It must not refer to the argument.
    """
    results: WeakKeyDictionary[Key, Value] = WeakKeyDictionary()

    @wraps(compute)
    def remembered(key: Key) -> Value:
        try:
            return results[key]
        except KeyError:
            return results.setdefault(key, compute(key))

    return remembered
