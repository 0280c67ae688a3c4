"""Witnesses, keys and the journal through a real broker, with real processes."""

import json
import signal

import pytest

from pb_controller.files.keys import read_secrets
from pb_controller.files.load import load_site
from pb_controller.ledger.keygen import make_keys, turn_on
from pb_controller.ledger.suspicion import NAMED_AT
from pb_controller.store.journal import reading_journal
from pb_controller.store.records import SlotRecord
from pb_proto.ledger.mac import report_mac
from pb_proto.mqtt.messages import Report
from support.journals import edit, pbctl, small_site
from support.rig import eventually
from support.sites import ROOT

SCENARIO = ROOT / "examples/scenarios/dishonest-beacon.toml"


@pytest.mark.slow
def test_a_dishonest_beacon_is_named_and_the_ledger_holds(rig):
    site = load_site(ROOT / "emulator/pb_emulator/demo/site", {"speed": 200, "control.window": 0.5})
    watcher = rig.up(site)
    make_keys(site, rig.site_dir / "keys", site.devices.ids[::2], ())
    turn_on(rig.site_dir / "site.toml", "keys")
    rig.beacons("--scenario", SCENARIO)
    eventually(lambda: len(watcher.all("beacon/+/status")) == 15)
    rig.controller()
    rig.devices("--scenario", SCENARIO)

    def named():
        return [
            event["id"] for event in watcher.all("event") if event["kind"] == "beacon_dishonest"
        ]

    eventually(lambda: len(named()) >= 2, "two charges")
    lived = watcher.all("pbemu/demo/truth/+")
    assert sum(one["outages"] for one in lived) <= 1e-3 * 64 * len(lived)
    assert set(named()) == {"b07"}

    # A kill costs neither the chain, nor what the beacon is known for.
    rig.kill("controller")
    rig.controller(name="second")
    eventually(lambda: sum(summary["term"] > 1 for summary in watcher.all("summary")) > 4)
    assert rig.kill("second", signal.SIGTERM) == 0
    found = json.loads(pbctl("verify", rig.site_dir, "--heads", "--json").stdout)
    assert len(found["heads_agreeing"]) == 15
    assert found["signed"] == found["last_block"]
    assert found["final"] > found["last_block"] / 2
    assert "identical" in pbctl("replay", rig.site_dir).stdout
    with reading_journal(rig.site.settings) as journal:
        assert SlotRecord.unpacked(journal.head().body).relayed.suspicion[7].max() >= NAMED_AT

    edit(rig.site, "DELETE FROM block WHERE height > 10")
    assert "block 11 was removed" in pbctl("verify", rig.site_dir, "--heads", expect=1).stderr


@pytest.mark.slow
def test_control_needs_neither_a_journal_nor_signatures_and_takes_keys_on_reload(rig):
    watcher = rig.up(small_site(rig.site_dir, speed=1200))
    (rig.site_dir / "state").mkdir()
    (rig.site_dir / "state" / "journal.sqlite").write_bytes(b"junk" * 999)
    rig.controller()
    watcher.event("journal_damaged")
    watcher.next("beacon/b0/set")

    make_keys(rig.site, rig.site_dir / "keys", ["d0"], ())
    turn_on(rig.site_dir / "site.toml", "keys")
    rig.signal("controller", signal.SIGHUP)
    watcher.event("ledger_stalled")
    assert watcher.next("beacon/b0/set")["power_w"] > 0

    key, report = read_secrets(rig.site_dir / "keys", "devices")["d0"], {"energy_j": 0.4, "seq": 3}
    signed = report | {"mac": report_mac(key, "lab", "d0", Report(**report))}
    mark = watcher.mark()
    watcher.send("device/d0/battery", report)
    watcher.send("gateway/g/batteries", {"reports": [{"id": "d0", **signed}]})
    watcher.send("device/d0/battery", signed)
    watcher.send("beacon/b1/heard", {"reports": [{"id": "d1", "energy_j": 0.4}]})
    watcher.send("beacon/b1/heard", {"reports": [{"id": "d1", "energy_j": 0.4, "seq": 1}]})
    for words in ("need mac", "a replay", "heard: reports.0.seq"):
        watcher.next("event", lambda event, words=words: words in event["reason"], mark)
    eventually(lambda: sum(one["reports_accepted"] for one in watcher.all("summary", mark)) == 2)
