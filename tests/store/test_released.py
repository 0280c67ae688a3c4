"""The first release, installed from git history beside this one, on one broker and one site."""

import json
import os
import shutil
import signal
import subprocess
import sys

import pytest

from pb_controller.files.load import load_site
from support.journals import pbctl
from support.rig import eventually
from support.sites import ROOT

RELEASE = "8b85093"
SITE = """
version = 1
name = "lab"
devices = "devices.csv"
beacons = "beacons.csv"
speed = 300

[mqtt]
port = {port}

[exposure]
points = [[3, 5, 1]]
"""

pytestmark = pytest.mark.slow


class Release:
    """Its own code, with this environment's libraries."""

    def __init__(self, folder):
        self.source = folder / "source"
        self.source.mkdir()
        archive = shutil.which("git") and subprocess.run(
            ["git", "-c", "safe.directory=*", "-C", ROOT, "archive", RELEASE], capture_output=True
        )
        if not archive or archive.returncode:
            pytest.skip(f"this checkout lacks the history up to {RELEASE}")
        subprocess.run(["tar", "-xC", self.source], input=archive.stdout, check=True)
        options = ["--quiet", "--no-deps", "--no-build-isolation", "--no-compile", "--no-index"]
        install = [sys.executable, "-m", "pip", "install", *options]
        subprocess.run([*install, "--target", folder / "lib", self.source], check=True)
        self.python = ["env", f"PYTHONPATH={folder / 'lib'}", sys.executable, "-P"]
        where = self.run("-c", "import pb_controller; print(pb_controller.__file__)")
        assert where.startswith(str(folder))

    def command(self, *arguments):
        return [*self.python, *map(os.fspath, arguments)]

    def run(self, *arguments):
        done = subprocess.run(self.command(*arguments), capture_output=True, text=True, timeout=150)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout


@pytest.mark.timeout(400)
def test_a_site_that_the_first_release_ran_goes_on_here_with_its_old_nodes(rig, tmp_path_factory):
    old = Release(tmp_path_factory.mktemp("release"))
    folder = rig.site_dir
    folder.mkdir()
    (folder / "site.toml").write_text(SITE.format(port=rig.port))
    (folder / "devices.csv").write_text("id,x,y\nd0,0,0\nd1,2,0\nd2,4,1\nd3,6,0\n")
    (folder / "beacons.csv").write_text("id,x,y\nb0,1,1\nb1,3,1.5\nb2,5,1\nb3,9,9\n")
    old.run("-m", "pb_controller", "keys", folder, "--device", "d0")
    rig.site = load_site(folder)
    rig.start_broker()
    seen = rig.watch().ready()

    # The first release runs the site, and is killed with an override and a stop in force.
    emulated = [f"--id=b{number}" for number in range(3)]
    rig.children.start("beacons", old.command("-m", "pb_emulator", "beacon", folder, *emulated))
    example = [old.source / "examples/beacon.py", "lab", "b3", "--max-power-w=4"]
    rig.children.start("example", old.command(*example, f"--port={rig.port}"))
    rig.children.start("devices", old.command("-m", "pb_emulator", "device", folder))
    eventually(lambda: len(seen.all("beacon/+/status")) == 4)
    rig.children.start("old", old.command("-m", "pb_controller", "run", folder))
    eventually(lambda: sum(one["reports_accepted"] == 4 for one in seen.all("summary")) >= 8)
    override = {"action": "override", "id": "b3", "power_w": 1.5, "duration_s": 600}
    seen.send("controller/request", override)
    seen.next("beacon/b3/state", lambda state: state["power_w"] == 1.5)
    seen.send("controller/request", {"action": "stop"})
    stopped_slot = seen.next("summary", lambda summary: summary["stopped"])["slot"]
    seen.next("summary")
    rig.kill("old")
    # Now only its files know of the stop.
    seen.send("controller/stop", b"", retain=True)

    before = json.loads(pbctl("verify", folder, "--json").stdout)
    assert before == json.loads(old.run("-m", "pb_controller", "verify", folder, "--json"))
    assert before["final"] > 0
    assert f"{before['last_block']} slots read" in pbctl("replay", folder).stdout
    past = json.loads(pbctl("history", folder, "d0", "--json").stdout)
    assert past["report"]["devices"][0]["readings"] >= 8
    assert "stopped" in [row.get("kind") for row in past["timeline"]]

    mark = seen.mark()
    rig.controller()
    first = seen.next("summary", since=mark)
    assert first["slot"] > stopped_slot
    assert (first["stopped"], first["total_power_w"]) == (1, 0)
    assert "state recovered" in rig.log()
    old.run("-m", "pb_controller", "resume", folder)
    seen.next("beacon/b3/state", lambda state: state["power_w"] == 1.5)

    # The old devices are believed and served, and the old beacons obey and countersign.
    def served(summary):
        troubled = (
            summary["devices_short"] + summary["devices_distrusted"] + summary["beacons_down"]
        )
        return summary["reports_accepted"] == 4 and summary["min_energy_j"] > 0.2 and not troubled

    # Slots are 0.4 s here, so a pause of the machine lets leases end and costs an outage.
    def eight_good_slots_in_a_row():
        summaries = seen.all("summary", mark)[-8:]
        lived = seen.all("pbemu/lab/truth/+", mark)[-8:]
        return sum(map(served, summaries)) == sum(one["outages"] == 0 for one in lived) == 8

    mark = seen.mark()
    eventually(eight_good_slots_in_a_row, "eight good slots in a row", 120)
    status = json.loads(old.run("-m", "pb_controller", "status", folder, "--json"))
    assert status["healthy"]
    assert rig.kill("controller", signal.SIGTERM) == 0

    after = json.loads(pbctl("verify", folder, "--heads", "--json").stdout)
    assert (after["first_block"], after["heads_agreeing"]) == (1, ["b0", "b1", "b2"])
    assert after["last_final_block"] > before["last_block"]
    assert "identical" in pbctl("replay", folder).stdout
    # The history has taken in the old slots, and has this controller's events.
    for part in (folder / "state").glob("journal.sqlite*"):
        part.unlink()
    past = json.loads(pbctl("history", folder, "--json").stdout)
    assert past["report"]["slots"] == after["last_block"]
    assert {"override_started", "stopped", "resumed"} <= {r.get("kind") for r in past["timeline"]}
