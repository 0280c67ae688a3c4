"""Relayed copies: how they are merged, who is named for them, and what a device's key adds."""

import hmac
import json
from dataclasses import replace

import numpy as np
import pytest

from pb_controller.core.state import initial_state
from pb_controller.files.load import load_site
from pb_controller.ledger.authenticity import Authenticator
from pb_controller.ledger.merge import Merger
from pb_emulator.simulation import simulate
from pb_emulator.truth import load_truth, make_truth
from pb_emulator.world.scenario import Fault, RadioTruth, Scenario, UplinkTruth
from pb_emulator.world.witness import Witnesses
from pb_proto.errors import InputError
from pb_proto.ledger.mac import report_mac
from pb_proto.mqtt.messages import Heard, HeardReport, Report
from support.sites import ROOT, make_site

KEY = "01" * 32
ROOM = make_site([[0, 0], [1, 0]], [[0, 1], [1, 1], [2, 1], [3, 1]])
DEMO = load_site(ROOT / "emulator/pb_emulator/demo/site")


def report(energy_j=0.5, key=None, **values):
    plain = HeardReport(**{"id": "d0", "energy_j": energy_j, "seq": 1, "slot": 1} | values)
    return plain.model_copy(update={"mac": key and report_mac(key, "lab", plain.id, plain)})


def merger(site=ROOM, **keys):
    return Merger(site, Authenticator(site, keys, initial_state(site)))


def merge(merging, *copies, direct=()):
    """The nth copy comes from the nth beacon."""
    messages = [(row, Heard(reports=[copy])) for row, copy in enumerate(copies) if copy]
    return merging.merge(ROOM, messages, np.zeros(4, dtype=bool), direct)


def passed_j(*arguments, **keywords):
    return [one.energy_j for one in merge(*arguments, **keywords).reports]


def test_copies_become_one_report_by_majority_and_only_once():
    merging = merger()
    assert passed_j(merging, report(0.9), report(), report()) == [0.5]
    assert passed_j(merging, None, None, None, report()) == []


def test_a_tie_waits_for_a_third_copy_unless_a_key_or_a_name_decides():
    merging = merger()
    assert passed_j(merging, report(0.9), report()) == []
    assert passed_j(merging, None, None, report()) == [0.5]
    forged = report(key=KEY).model_copy(update={"energy_j": 0.9})
    assert passed_j(merger(d0=KEY), forged, forged, report(key=KEY)) == [0.5]
    (merging := merger()).suspicion.resume(0, np.array([50.0, 0, 0]))
    assert passed_j(merging, report(0.9), report()) == [0.5]
    assert passed_j(merging, report(0.9, seq=2)) == []


def test_one_beacon_has_one_voice():
    messages = [(0, Heard(reports=[report(0.9)] * 5)), (1, Heard(reports=[report()]))]
    assert merger().merge(ROOM, messages, np.zeros(4, dtype=bool)).reports == []


def test_a_lone_copy_is_taken_only_for_want_of_better():
    assert passed_j(merger(), report(0.9)) == [0.9]
    assert passed_j(merger(), report(0.9, seq=7), report(), report()) == [0.5]
    assert passed_j(merger(), report(0.9), direct={"d0"}) == []


def test_it_takes_most_witnesses_and_two_at_least_to_refuse_a_report():
    doubted = report(verdict="fell_too_fast")
    assert passed_j(merger(), doubted) == [0.5]
    assert passed_j(merger(), doubted, doubted, report(), report()) == [0.5]
    merged = merge(merger(), doubted, doubted, report())
    assert merged.reports == []
    assert merged.refusals == [("d0", "2 of the 3 beacons that heard it say: fell too fast")]


def test_a_beacon_judges_by_what_it_heard_before():
    uplink = UplinkTruth(loss=0, range_m=1e3)
    site = make_site([[0, 0]], [[8, 0]])
    witnesses = Witnesses(make_truth(site, Scenario(uplink=uplink), 0), uplink)
    story = [
        (1, 0.9, "ok"),
        (2, 0.8, "ok"),
        (3, 0.3, "fell_too_fast"),
        (2, 0.8, "replayed"),
        (4, 1.5, "out_of_range"),
        (4, 0.9, "rose_too_fast"),
        (9, 0.3, "ok"),
    ]
    for now, (slot, energy_j, verdict) in enumerate(story):
        sent = [report(energy_j, slot=slot, seq=slot)]
        ((_, heard),) = witnesses.relay(now, sent, [0], site.beacons.position_m)
        assert heard.reports[0].verdict == verdict


def test_the_uplink_loses_its_share_and_more_with_distance():
    site = make_site([[distance_m, 0] for distance_m in (1, 10, 20) for _ in range(1000)], [[0, 0]])
    witnesses = Witnesses(make_truth(site, Scenario(), 0), UplinkTruth(loss=0.4, range_m=10))
    sent = [report(id=name) for name in site.devices.ids]
    ((_, heard),) = witnesses.relay(1, sent, [0], site.beacons.position_m)
    counts = np.bincount([int(one.id[1:]) // 1000 for one in heard.reports], minlength=3)
    assert counts / 1000 == pytest.approx([0.6, 0.3, 0.0], abs=0.04)


def events_of(slots, *faults, range_m=10, reports_per_slot=1, late=None, dead=None):
    """The demo site's beacons relay steady readings. One may be two slots `late`, or `dead`."""
    uplink = UplinkTruth(loss=0.4, range_m=range_m)
    scenario = Scenario(uplink=uplink, radio=RadioTruth(shadowing_db=3), faults=list(faults))
    witnesses, merging = Witnesses(make_truth(DEMO, scenario, 1), uplink), merger(DEMO)
    events, delayed = [], [[], []]
    for slot in range(1, slots + 1):
        down, messages = (np.arange(15) == dead) & (slot > 10), []
        for turn in range(reports_per_slot):
            sent = [report(id=name, slot=slot, seq=2 * slot + turn) for name in DEMO.devices.ids]
            rows = np.flatnonzero(~down).tolist()
            messages += witnesses.relay(slot + 1000 * turn, sent, rows, DEMO.beacons.position_m)
        delayed.append([message for message in messages if message[0] == late])
        messages = [message for message in messages if message[0] != late] + delayed.pop(0)
        events += merging.merge(DEMO, messages, down).events
    return events


@pytest.mark.parametrize("verb", ["alters", "invents", "withholds"])
def test_a_beacon_is_named_for_what_it_does_and_cleared_when_it_stops(verb):
    fault = Fault(kind=f"beacon_{verb}", beacon="b07", slot=10, until_slot=28)
    named, cleared = events_of(75, fault)
    assert (named.kind, named.id) == ("beacon_dishonest", "b07")
    assert named.reason.startswith(f"it {verb}")
    assert (cleared.kind, cleared.id) == ("beacon_trusted", "b07")


@pytest.mark.parametrize(
    "trial", [{"range_m": 5}, {"range_m": 6, "reports_per_slot": 2}, {"late": 7, "dead": 8}]
)
def test_no_beacon_is_named_for_thin_cover_chatty_devices_slowness_or_death(trial):
    assert events_of(60, **trial) == []


def test_the_example_keeps_outage_low_and_names_its_culprit_alone():
    truth = load_truth(DEMO, ROOT / "examples/scenarios/dishonest-beacon.toml", seed=3)
    result = simulate(DEMO, truth, slots=80, warm_up_slots=20)
    assert result.outage <= 1e-3
    assert [event.id for event in result.events if event.kind == "beacon_dishonest"] == ["b07"] * 3


def test_a_dishonest_beacon_needs_an_uplink(tmp_path):
    (path := tmp_path / "s.toml").write_text('[[faults]]\nkind = "beacon_alters"\nbeacon = "b0"')
    with pytest.raises(InputError, match=r"needs an \[uplink\]"):
        load_truth(ROOM, path, 0)


def test_the_mac_is_as_documented():
    text = b"pb-report-1/lab/d01/7/42/0.310000//0.500000///"
    mac = hmac.digest(bytes.fromhex(KEY), text, "sha256")[:16].hex()
    sent = {"energy_j": 0.31, "slot": 7, "seq": 42, "active": 0.5, "mac": mac}
    assert report_mac(KEY, "lab", "d01", Report.decode(json.dumps(sent).encode())) == mac
    documented = (ROOT / "docs/ledger.md").read_text()
    assert text.decode() in documented
    assert mac in documented


def test_a_keyed_device_is_believed_only_with_its_own_fresh_mac():
    judge = Authenticator(ROOM, {"d0": KEY, "d1": KEY}, initial_state(ROOM))

    def refusal(one, slot=5):
        return judge.refusal(one.id, one, slot) or "admitted"

    good = report(key=KEY, slot=5, seq=9)
    assert "need mac" in refusal(report())
    assert "mac is wrong" in refusal(report(key="02" * 32))
    for change in ({"energy_j": 0.500001}, {"seq": 10}, {"slot": None}, {"id": "d1"}, {"z": 0.0}):
        assert "mac is wrong" in refusal(good.model_copy(update=change))
    assert "has not begun" in refusal(good, slot=4)
    assert refusal(good) == "admitted"
    assert "replay" in refusal(good)
    assert refusal(report(key=KEY, slot=6, seq=1), slot=6) == "admitted"  # it has rebooted
    assert "replay" in refusal(good, slot=6)
    assert "above 9" in refusal(report(key=KEY, slot=None, seq=1))
    assert refusal(report(key=KEY, slot=None, seq=10)) == "admitted"
    assert judge.refusal("d2", report(), 5) is None


def test_replays_are_refused_after_a_restart_too():
    state = initial_state(ROOM)
    record = replace(state.record, seq=np.array([9.0, 9.0]), slot=np.array([np.nan, 5.0]))
    judge = Authenticator(ROOM, {"d0": KEY, "d1": KEY}, replace(state, record=record))
    assert "replay" in judge.refusal("d0", report(key=KEY, slot=None, seq=1), 6)
    assert "replay" in judge.refusal("d1", report(key=KEY, id="d1", slot=5, seq=9), 6)
