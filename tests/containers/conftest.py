import shutil
import subprocess

import pytest
from support.containers import make_base_image


@pytest.fixture(scope="session")
def base_image(tmp_path_factory):
    if not shutil.which("docker") or subprocess.run(["docker", "info"], capture_output=True).returncode:
        pytest.skip("no Docker engine answers")
    return make_base_image(tmp_path_factory.mktemp("base"))
