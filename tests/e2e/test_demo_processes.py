"""`pbemu demo` serves its dashboard, and leaves nothing behind."""

import json
import os
import re
import signal
import subprocess
import sys
import urllib.request

import psutil
import pytest

from pb_controller.files.write import write_site
from support.rig import PATIENCE_S, eventually
from support.sites import make_site


def state_of(url):
    with urllib.request.urlopen(f"{url}api/state", timeout=PATIENCE_S) as response:
        return json.load(response)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("broker", "interrupted"), [("mosquitto", True), ("amqtt", False)], ids=["ctrl-c", "to its end"]
)
def test_no_process_and_no_file_is_left(tmp_path, broker, interrupted):
    write_site(make_site([[0, 1], [2, 1]], [[1, 0]]), tmp_path / "site")
    (scratch := tmp_path / "scratch").mkdir()
    command = [sys.executable, "-m", "pb_emulator", "demo", tmp_path / "site", "--broker", broker]
    with (output := tmp_path / "output").open("w") as file:
        demo = psutil.Popen(
            [*command, "--slots", "0" if interrupted else "4"],
            stdout=file,
            stderr=subprocess.STDOUT,
            env=os.environ | {"TMPDIR": str(scratch)},
            start_new_session=True,
        )
    children = set()

    def ended():
        if demo.poll() is None:
            children.update(demo.children(recursive=True))
        return demo.returncode is not None

    try:
        if interrupted:
            eventually(lambda: ended() or "Dashboard:" in output.read_text())
            url = re.search(r"Dashboard: (\S+)", output.read_text())[1]
            eventually(lambda: state_of(url).get("reports_accepted"))
            assert not ended()
            os.killpg(demo.pid, signal.SIGINT)  # as a terminal does
        eventually(ended)
    finally:
        if demo.poll() is None:
            demo.kill()
    assert demo.returncode == 0, output.read_text()
    assert interrupted or "Mean power" in output.read_text()
    assert len(children) >= 5  # broker, beacons, devices, dashboard, controller
    assert [child for child in children if child.is_running()] == []
    assert list(scratch.iterdir()) == []
