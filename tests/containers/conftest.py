import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.booted import Booted
from support.containers import make_base_image, run
from support.sites import ROOT


@pytest.fixture(scope="session")
def base_image(tmp_path_factory):
    probe = shutil.which("docker") and subprocess.run(["docker", "info"], capture_output=True)
    if not probe or probe.returncode:
        pytest.skip("no Docker engine answers")
    return make_base_image(tmp_path_factory.mktemp("base"))


@pytest.fixture(scope="session")
def testbed_env(base_image):
    """With no port given, the engine picks free ones."""
    names = {"COMPOSE_PROJECT_NAME": "pb-test", "IMAGE": "pb-test-testbed"}
    ports = dict.fromkeys(("MQTT_PORT", "DASHBOARD_PORT", "METRICS_PORT"), "")
    return {"BASE_IMAGE": base_image, **names, **ports}


@pytest.fixture(scope="session")
def testbed_built(request, testbed_env):
    """The image is built while the service is being installed, which saves minutes."""
    wanted = any("testbed" in item.fixturenames for item in request.session.items)
    with ThreadPoolExecutor(1) as pool:
        yield wanted and pool.submit(run, ROOT / "docker/testbed.sh", "build", env=testbed_env)


@pytest.fixture(scope="module")
def machine(base_image, testbed_built):
    """A minimal machine on which the one documented command has been run."""
    made = Booted()
    try:
        made.boot(base_image)
        made.copy_source()
        made.sh("/source/systemd/install.sh")
        yield made
    finally:
        print(made.sh("journalctl --no-pager --lines 60", expect=None))
        made.remove()
