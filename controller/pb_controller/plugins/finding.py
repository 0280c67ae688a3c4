"""From a policy's name to the user's function."""

import importlib
import importlib.util
import sys
from functools import reduce
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType

from pb_controller.core.policies import BUILT_IN
from pb_controller.core.policies.user import PolicyFunction
from pb_proto.errors import InputError

ENTRY_POINT_GROUP = "pb_controller.policies"


def target_of(name: str) -> str:
    """`module:attribute`, for such a name or for that of an entry point. Nothing is imported."""
    if ":" in name:
        return name
    installed = {point.name: point for point in entry_points(group=ENTRY_POINT_GROUP)}
    if name not in installed:
        known = ", ".join([*BUILT_IN, *sorted(installed)])
        raise InputError(f"no policy is called {name!r}: give {known}, or your own as module:name")
    return f"{installed[name].module}:{installed[name].attr}"


def import_policy(target: str) -> PolicyFunction:
    """Runs the user's code, which may raise anything."""
    source, _, attribute = target.rpartition(":")
    module = _from_file(Path(source)) if source.endswith(".py") else importlib.import_module(source)
    return as_function(reduce(getattr, attribute.split("."), module))


def as_function(found: object) -> PolicyFunction:
    """A class stands for a new instance of it."""
    policy = found() if isinstance(found, type) else found
    if not callable(policy):
        kind = type(policy).__name__
        raise TypeError(f"a policy is a function, or a class with __call__; {kind} is neither")
    function: PolicyFunction = policy
    return function


def _from_file(path: Path) -> ModuleType:
    # As when Python runs the file: it can import the modules beside it.
    sys.path.append(str(path.absolute().parent))
    spec = importlib.util.spec_from_file_location("pb_user_policy", path)
    assert spec is not None and spec.loader is not None  # true of any path that ends in .py
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module
    spec.loader.exec_module(module)
    return module
