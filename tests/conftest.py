import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
import structlog
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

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
# It has no setting for this. The assertion fails if a new version renames these.
assert callable(providers._get_local_constants)
_NO_CONSTANTS = providers._local_constants
providers._get_local_constants = lambda: _NO_CONSTANTS


@pytest.fixture
def rig(tmp_path):
    from support.rig import Rig

    made = Rig(tmp_path)
    yield made
    made.close()


@pytest.fixture(autouse=True)
def _logs_as_in_a_new_process():
    """A command that a test calls in-process may have configured them."""
    structlog.reset_defaults()
