"""Public names that are imported on first use (PEP 562), so that no command pays for the API."""

from collections.abc import Callable, Mapping
from importlib import import_module


def lazy_attributes(package: str, module_of: Mapping[str, str]) -> Callable[[str], object]:
    """A `__getattr__` for `package`, given the module that defines each name."""

    def attribute(name: str) -> object:
        if name not in module_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(module_of[name]), name)

    return attribute
