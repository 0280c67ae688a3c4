"""The Compose testbed, really built and run, and faults of the network between its containers."""

import json
import os
import shutil
import urllib.request
from contextlib import contextmanager

import pytest

from pb_controller.files.load import load_site
from support.containers import run
from support.invariants import assert_safe, back_in_control
from support.rig import Watcher, eventually
from support.sites import ROOT

pytestmark = [pytest.mark.containers, pytest.mark.timeout(900)]

SITE = load_site(ROOT / "emulator/pb_emulator/demo/site", {"speed": 60})


class Bed:
    def __init__(self, env):
        self._env = env

    def __call__(self, *arguments):
        return run(ROOT / "docker/testbed.sh", *arguments, env=self._env)

    def up(self):
        self.printed = self("up")
        found = json.loads(run("docker", "inspect", *self("ps", "--quiet").split()))
        self.containers = {c["Config"]["Labels"]["com.docker.compose.service"]: c for c in found}
        self.watcher = Watcher(int(self.address("Broker").split(":")[1]), "pb/demo").ready()

    def address(self, what):
        return self.printed.split(f"{what}:")[1].split()[0]

    def docker(self, *arguments):
        """The last argument names a service."""
        return run("docker", *arguments[:-1], self.containers[arguments[-1]]["Id"])

    def leases_ended(self, service):
        return self.docker_log(service).count("lease ended")

    def docker_log(self, service):
        return run("sh", "-c", f"docker logs {self.containers[service]['Id']} 2>&1")

    @contextmanager
    def dropping_packets(self, service):
        """Inside that container's own network namespace; nothing tells either end."""
        if os.geteuid() or not shutil.which("nft"):
            pytest.skip("dropping packets takes root and nftables")
        nft = ("nsenter", "--net", "--target", self.containers[service]["State"]["Pid"], "nft")
        chains = [
            f'chain {hook} {{ type filter hook {hook} priority 0; {way} != "lo" drop; }};'
            for hook, way in (("input", "iifname"), ("output", "oifname"))
        ]
        run(*nft, f"table inet cut {{ {' '.join(chains)} }}")
        try:
            yield
        finally:
            run(*nft, "delete table inet cut")

    def whole(self):
        self.watcher.next(
            "summary", lambda s: s["reports_accepted"] >= 60 and not s["beacons_down"]
        )


@pytest.fixture(scope="module")
def testbed(testbed_env, testbed_built):
    testbed_built.result()
    bed = Bed(testbed_env)
    try:
        bed.up()
        yield bed
        bed.watcher.close()
    finally:
        print(bed("logs", "--tail", "15"))
        bed("down")


@pytest.fixture
def bed(testbed):
    testbed.whole()
    since = testbed.watcher.mark()
    yield testbed
    testbed.whole()
    assert_safe(SITE, testbed.watcher.seen[since:])


def test_it_is_healthy_rootless_and_on_loopback(bed):
    assert len(bed.containers) == 7
    for name, container in bed.containers.items():
        assert container["State"]["Health"]["Status"] == "healthy"
        assert bed.docker("top", name).count("\nroot") == 0
        published = [p for ports in container["NetworkSettings"]["Ports"].values() for p in ports]
        assert all(port["HostIp"] == "127.0.0.1" for port in published)
    web = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    assert b"<html" in web.open(bed.address("Dashboard")).read()
    assert json.load(web.open(bed.address("Dashboard") + "api/state"))["state"] == "live"
    assert b"# TYPE" in web.open(bed.address("Metrics")).read()
    bed("exec", "-T", "controller", "pbctl", "status", "/site")


def test_beacons_cut_off_and_rejoined(bed):
    ended = bed.leases_ended("beacons-2")
    with bed.dropping_packets("beacons-2"):
        eventually(lambda: bed.leases_ended("beacons-2") >= ended + 7, "their leases to end")
        bed.watcher.next("summary", lambda summary: summary["beacons_down"] == 7)
        assert not bed.watcher.next("beacon/b00/state").get("failsafe")
    back_in_control(SITE, bed.watcher, bed.watcher.mark())


@pytest.mark.parametrize("how", ["packets dropped", "unplugged"])
def test_controller_cut_off_and_rejoined(bed, how):
    watcher, since = bed.watcher, bed.watcher.mark()

    def site_falls_silent():
        watcher.next("controller/status", lambda status: status["state"] == "offline", since)
        for name in SITE.beacons.ids:
            watcher.next(f"beacon/{name}/state", lambda state: state.get("failsafe"), since)

    if how == "unplugged":
        bed.docker("network", "disconnect", "pb-test_default", "controller")
        site_falls_silent()
        bed.docker("network", "connect", "pb-test_default", "controller")
    else:
        with bed.dropping_packets("controller"):
            site_falls_silent()
    repaired = watcher.mark()
    back_in_control(SITE, watcher, repaired)
    # While nothing is announced, the gateway's batches tell the time: one a slot.
    topics = [topic for topic, _ in watcher.seen[repaired:]]
    assert topics[: topics.index("slot")].count("gateway/hall/batteries") <= 2


def test_broker_frozen(bed):
    ended = bed.leases_ended("beacons-1")
    bed.docker("pause", "broker")
    try:
        eventually(lambda: bed.leases_ended("beacons-1") >= ended + 8, "the leases to end")
        eventually(lambda: "does not answer" in bed.docker_log("controller"), "the cause")
    finally:
        bed.docker("unpause", "broker")
    bed.watcher.next("controller/status", lambda status: status["state"] == "online")
    back_in_control(SITE, bed.watcher, bed.watcher.mark())


def test_through_the_agent(testbed, testbed_env):
    """It comes last, since it replaces the testbed of the other tests."""
    bed = Bed(testbed_env | {"AGENT": "1"})
    bed.up()
    assert {"agent", "equipment"} == set(bed.containers) & {"agent", "equipment", "beacons-1"}
    bed.whole()
    bed.watcher.next("pbemu/demo/truth/+", lambda lived: lived["radiated_w"] > 0)

    bed.docker("pause", "agent")
    generators = [row % 5 == 4 for row in range(len(SITE.beacons))]
    bed.watcher.next(
        "pbemu/demo/air/+",
        lambda air: all(g or not w for g, w in zip(generators, air["level_w"], strict=True)),
    )
    bed.docker("unpause", "agent")
    bed.whole()
    bed.watcher.close()
