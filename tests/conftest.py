import importlib
import os
import pkgutil
from contextlib import suppress

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Hypothesis draws on the constants of whatever is imported, so test order would change examples.
for package in map(importlib.import_module, ("pb_proto", "pb_controller", "pb_emulator")):
    for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        if not found.name.endswith("__main__"):
            with suppress(ModuleNotFoundError):  # of an extra that is not installed
                importlib.import_module(found.name)


@pytest.fixture
def rig(tmp_path):
    from support.rig import Rig

    made = Rig(tmp_path)
    yield made
    made.close()
