"""A user's policy in the real daemon, through Mosquitto."""

import signal

import psutil
import pytest

from support.rig import cli, eventually
from support.sites import make_site

POLICY = """
import time
from pathlib import Path

HERE = Path(__file__).parent
(HERE / "imported").touch()

def greedy(view):
    if (HERE / "hang").exists():
        time.sleep(3600)
    return [30.0, 10.0]
"""


@pytest.mark.slow
def test_it_is_limited_costs_no_slot_when_it_hangs_and_is_never_imported_from_a_journal(rig):
    (rig.folder / "mine.py").write_text(POLICY)
    name = f"{rig.folder / 'mine.py'}:greedy"
    control = {"budget_w": 6, "policy_timeout_s": 2}
    site = make_site([[0, 0], [4, 0]], [[1, 0], [3, 1]], speed=120, control=control)
    watcher = rig.up(site, "beacons")
    rig.controller("--policy", name)

    def is_the_policys(summary):
        return summary["total_power_w"] == pytest.approx(6, rel=1e-3)

    watcher.next("summary", is_the_policys)
    since = watcher.mark()
    (rig.folder / "hang").touch()
    failed = watcher.event("policy_failed", since=since)
    assert name in failed["reason"]
    fallback = watcher.next("summary", lambda summary: summary["slot"] == failed["slot"], since)
    assert 0 < fallback["total_power_w"] < 5
    (rig.folder / "hang").unlink()
    watcher.next("summary", is_the_policys)
    slots = [summary["slot"] for summary in watcher.all("summary", since)]
    assert slots == list(range(slots[0], slots[-1] + 1))

    children = psutil.Process(rig.children.running["controller"].pid).children()
    assert len(children) == 1
    assert rig.kill("controller", signal.SIGTERM) == 0
    eventually(lambda: not children[0].is_running(), "the end of the policy's process")

    (rig.folder / "imported").unlink()
    replayed = cli("pbctl", "replay", rig.site_dir)
    assert f"decided by the user's policy {name}" in replayed.stdout + replayed.stderr
    rig.controller(name="again")
    rig.logged("state recovered", "again")
    watcher.next("summary", lambda summary: summary["slot"] > slots[-1])
    assert not (rig.folder / "imported").exists()
