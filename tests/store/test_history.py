"""The history, from slots whose every figure is made up here, so that sums are known by hand."""

import csv
import io
import json
import resource
import shutil
from contextlib import closing
from dataclasses import replace
from datetime import datetime
from unittest import mock

import numpy as np
import pytest

from pb_controller.core.inputs import Inputs, Reports
from pb_controller.core.state import initial_state
from pb_controller.model.waveform import Waveform
from pb_controller.store import checkpoints
from pb_controller.store.history import writer as writer_module
from pb_controller.store.history.chart import node_chart
from pb_controller.store.history.events import PastEvent
from pb_controller.store.history.file import FILE_NAME, HistoryFile
from pb_controller.store.history.rollup import Device, Roller, Slot
from pb_controller.store.history.thinning import thin
from pb_controller.store.history.writer import HistoryWriter
from pb_controller.store.journal import reading_journal
from pb_controller.store.recorder import Recorder
from pb_controller.store.records import Condition, SlotRecord
from pb_emulator.world.scenario import Scenario
from pb_proto.errors import InputError
from pb_proto.mqtt.messages import Event
from support.journals import STORED, edit, pbctl, slots_of, small_site
from support.sites import make_site

pytestmark = pytest.mark.usefixtures("zone")

HOUR_S = 3600
DAY_S = 86400
MIDNIGHT_S = datetime.fromisoformat("2024-03-10T00:00Z").timestamp()
LEVEL_W = np.array([2.0, 1.0, 0.0])
DUTY = np.array([1.0, 0.5, 1.0])  # so the site radiates 2.5 W


def made_up(site, slot, reading_j=0.5, silent=(), empty=(), verdict=0, notes=(), **given):
    """Every device that is not silent reports `reading_j`."""
    count = len(site.devices)
    rows = np.arange(count)
    is_silent = np.isin(rows, silent)
    reports = Reports.of(rows[~is_silent], np.broadcast_to(reading_j, count)[~is_silent])
    inputs = Inputs.plain(site, slot, reports, **given)
    waveform = Waveform(LEVEL_W, DUTY)
    none = np.zeros(count, dtype=bool)
    return SlotRecord(
        inputs=inputs,
        solver_turns=0,
        verdict=np.broadcast_to(verdict, count)[~is_silent],
        setpoints=waveform,
        radiated_j=120 * inputs.held_slots * waveform.mean_w,
        delivered_j=np.full(count, 0.06),
        notes=list(notes),
        applied_slot=slot - 1,
        applied=waveform,
        condition=Condition(np.isin(rows, empty), is_silent, none, none, inputs.offline),
    )


class Daemon:
    """Records slots as the daemon does, by a made-up clock. The first is at 00:01."""

    def __init__(self, site, released=False):
        self.site = site
        self.unix_s = MIDNIGHT_S - 60
        self.slot = 0
        self.told = []
        self._state = initial_state(site)
        self.start(released)

    def start(self, released=False):
        """Without closing the history first, this is a start after a kill."""
        self._released = released
        self.recorder = Recorder(self.site.settings.state_dir, self.told.append)
        self.history = HistoryWriter(self.site.settings.state_dir, self.told.append)

    def run(self, slots, events=(), **given):
        for _ in range(slots):
            self.slot += 1
            self.unix_s += self.site.settings.real_slot_s
            record = made_up(self.site, self.slot, **given)
            with (
                mock.patch("time.time", lambda: self.unix_s),
                mock.patch.object(checkpoints, "FORMAT_VERSION", 1 if self._released else 2),
            ):
                stored = replace(record, condition=None) if self._released else record
                self.recorder.record(self.site, self._state, stored)
            if not self._released:
                self.history.record(self.site, record, self.unix_s, events)
        return self

    def stop(self):
        self.history.close()
        self.recorder.close()
        return self

    def lose_journal(self):
        self.stop()
        (self.site.settings.state_dir / "journal.sqlite").unlink()

    @property
    def kinds(self):
        return [event.kind for event in self.told]


def history(folder, *arguments):
    return json.loads(pbctl("history", folder, "--json", *arguments).stdout)


def rows_of(found, row_type):
    return [row for row in found["timeline"] if row["type"] == row_type]


@pytest.fixture
def night(tmp_path):
    """Three hours. d1 is empty for 4 minutes from 00:59, and then silent for 10."""
    daemon = Daemon(small_site(tmp_path, beacon={"idle_w": 3, "efficiency": 0.25}))
    daemon.run(29)
    daemon.run(1, [Event(kind="device_short", id="d1", reason="=1+1 \x1b[2J \ud800")])
    daemon.run(2, empty=[1], reading_j=[0.5, 0.02, 0.5, 0.5])
    daemon.run(5, silent=[1], empty=[1])
    daemon.run(1, [Event(kind="report_rejected", id="d2", reason="no")], verdict=[0, 0, 5, 0])
    daemon.run(1, [Event(kind="reloaded", reason="now 4 devices")], reading_j=0.8)
    return daemon.run(51)


@pytest.mark.parametrize("journal_left", [True, False])
def test_the_report_is_the_same_from_single_slots_and_from_roll_ups(tmp_path, night, journal_left):
    if not journal_left:
        night.lose_journal()
    found = history(tmp_path, "--tariff", 0.4)
    assert (found["every"], len(rows_of(found, "sample"))) == (
        ("slot", 90) if journal_left else ("hour", 3)
    )
    report = found["report"]
    assert report["radiated_kwh"] == pytest.approx(3 * 2.5 / 1000)
    supply_w = (3 + 2 / 0.25) + 0.5 * (3 + 1 / 0.25)
    assert report["supply_kwh"] == pytest.approx(3 * supply_w / 1000)
    assert report["cost"] == pytest.approx(0.4 * 3 * supply_w / 1000)
    assert [beacon["supply_kwh"] for beacon in report["beacons"]] == [0.033, 0.0105, 0]
    assert report["availability"] == pytest.approx(1 - 7 / 360)
    assert report["worst_devices"][0] == "d1"
    d1 = report["devices"][1]
    assert (d1["empty_s"], d1["silent_s"], d1["readings"]) == (240, 600, 85)
    assert (d1["min_energy_j"], d1["max_energy_j"], d1["harvest_w"]) == (0.02, 0.8, 5e-4)
    assert d1["availability"] == pytest.approx(83 / 90, rel=1e-5)
    assert (report["devices"][2]["readings"], report["devices"][2]["rejected"]) == (89, 1)
    (outage,) = rows_of(found, "outage")
    assert (outage["id"], outage["duration_s"]) == ("d1", 840)
    assert outage["time"] == "2024-03-10T00:59:00+00:00"
    assert outage["until"][11:16] == ("01:13" if journal_left else "01:59")


def test_a_device_has_its_own_readings_and_events_and_those_of_the_site(tmp_path, night):
    found = history(tmp_path, "d1", "--from", "2024-03-10 00:58", "--to", "2024-03-10 01:18")
    readings_j = [row["energy_j"] for row in rows_of(found, "sample")]
    assert readings_j == [0.5, 0.02, 0.02, *[None] * 5, 0.5, 0.8]
    assert [row["kind"] for row in rows_of(found, "event")] == ["device_short", "reloaded"]
    times_s = [row["unix_s"] for row in found["timeline"]]
    assert times_s == sorted(times_s)
    assert {row["power_w"] for row in rows_of(history(tmp_path, "b1"), "sample")} == {0.5}
    assert "did you mean d1?" in pbctl("history", tmp_path, "d1x", expect=2).stderr


def test_text_and_csv_tell_the_same_and_keep_quoted_text_harmless(tmp_path, night):
    text = pbctl("history", tmp_path, "--tariff", 20, "--set", "history.currency=EUR").stdout
    assert (
        "! outage of d1, until 2024-03-10 01:13:00: empty for 4 min and silent for 10 min" in text
    )
    assert "* device_short d1: =1+1 ?[2J ?" in text
    assert "0.87 EUR" in text
    assert "d1: 92.22% available" in text
    rows = list(csv.DictReader(io.StringIO(pbctl("history", tmp_path, "d1", "--csv").stdout)))
    assert [row["reason"][:5] for row in rows if row["kind"] == "device_short"] == ["'=1+1"]
    assert sum(row["energy_j"] == "0.02" for row in rows) == 2
    pbctl("history", tmp_path, "--report", "-o", tmp_path / "report.csv")
    rows = list(csv.DictReader((tmp_path / "report.csv").open()))
    assert [row["id"] for row in rows] == ["", "b0", "b1", "b2", "d0", "d1", "d2", "d3"]
    assert float(rows[0]["radiated_kwh"]) == 0.0075


@pytest.mark.slow
def test_a_picture_shades_the_outage(tmp_path, night):
    from PIL import Image

    reddish = {}
    for node in ("d0", "d1"):
        pbctl("history", tmp_path, node, "-o", tmp_path / "night.png")
        pixels = np.asarray(Image.open(tmp_path / "night.png").convert("RGB"), dtype=int)
        reddish[node] = np.mean(pixels[..., 0] - pixels[..., 1] > 20)
    assert reddish["d0"] == 0 < 0.02 < reddish["d1"]
    night.lose_journal()
    for arguments in ([], ["b0"], ["d1"]):
        pbctl("history", tmp_path, *arguments, "-o", tmp_path / "night.svg")
        assert "<svg" in (tmp_path / "night.svg").read_text()


def test_the_chart_of_a_node_keeps_its_extremes_in_few_points(night):
    chart = node_chart(night.site.settings.state_dir, "d1", MIDNIGHT_S, MIDNIGHT_S + DAY_S, 10)
    assert (chart["type"], len(chart["samples"])) == ("device", 10)
    assert min(sample["min_energy_j"] for sample in chart["samples"]) == 0.02
    assert sum(sample["span_s"] for sample in chart["samples"]) == 3 * HOUR_S
    assert [outage["id"] for outage in chart["outages"]] == ["d1"]
    json.dumps(chart, allow_nan=False)
    with pytest.raises(InputError, match="no history or journal"):
        node_chart(night.site.settings.state_dir / "elsewhere", "d1", 0, 1)


def test_a_tag_is_told_by_its_packets(tmp_path):
    Daemon(small_site(tmp_path)).run(3, verdict=1, packets=np.array([0, 2.0, 0, 0]))
    assert [row["packets"] for row in history(tmp_path, "d1")["timeline"]] == [2, 2, 2]
    assert "100% available, 6 packets" in pbctl("history", tmp_path, "d1").stdout


def test_without_supply_figures_no_cost_is_made_up(tmp_path):
    Daemon(small_site(tmp_path)).run(3)
    found = history(tmp_path, "--tariff", 0.3)
    assert (found["report"]["supply_kwh"], found["report"]["cost"]) == (None, None)
    assert any("idle_w" in note for note in found["notes"])
    assert history(tmp_path, "--set", "beacon.efficiency=0.5")["report"]["supply_kwh"] == 0.0005


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--from", "today", "--to", "yesterday"], "ends before it starts"),
        (["--during", "now"], "an instant"),
        (["--json", "--csv"], "one format"),
        (["-o", "out.docx"], "should end in"),
        (["--tariff", "-1"], "tariff_per_kwh"),
    ],
)
def test_bad_options_are_named(tmp_path, arguments, cause):
    Daemon(small_site(tmp_path)).run(1)
    assert cause in pbctl("history", tmp_path, *arguments, expect=2).stderr


def test_a_kill_loses_no_slot_and_the_gap_is_an_outage(tmp_path):
    daemon = Daemon(small_site(tmp_path)).run(13)
    with closing(HistoryFile(tmp_path / "state" / FILE_NAME)) as file:
        assert file.newest().last_slot < 13  # it is not written in every slot
    assert history(tmp_path, "--every", "day")["report"]["slots"] == 13
    daemon.start()
    daemon.unix_s += 5 * HOUR_S
    daemon.slot += 1
    daemon.run(1, elapsed_slots=151, held_slots=1).run(9)
    in_the_gap = ("--from", "2024-03-10 02:00", "--to", "2024-03-10 03:00")
    for journal_left in (True, False):
        if not journal_left:
            daemon.lose_journal()
        found = history(tmp_path)
        assert (found["report"]["slots"], found["report"]["availability"]) == (23, 1)
        assert [(o["id"], o["duration_s"]) for o in rows_of(found, "outage")] == [(None, 18000)]
        assert [row["duration_s"] for row in history(tmp_path, *in_the_gap)["timeline"]] == [3600]


def test_an_orderly_start_reads_no_slot_back_from_the_journal(tmp_path):
    with mock.patch.object(checkpoints, "unpack", wraps=checkpoints.unpack) as unpack:
        daemon = Daemon(small_site(tmp_path)).run(3).stop()
        daemon.start()
        daemon.run(3).lose_journal()
    assert (unpack.call_count, history(tmp_path)["report"]["slots"]) == (0, 6)


@pytest.mark.parametrize("step_s", [-20 * 60, -50 * 365 * DAY_S, 10 * 365 * DAY_S])
def test_a_step_of_the_clock_is_told_and_loses_nothing(tmp_path, step_s):
    daemon = Daemon(small_site(tmp_path)).run(20)
    daemon.unix_s += step_s
    daemon.run(15)
    daemon.start()  # after a kill, so the journal's last slots have to be found by more than time
    daemon.run(5).lose_journal()
    found = history(tmp_path, "--from", "1971-01-01")
    assert found["report"]["slots"] == 40
    assert found["report"]["radiated_kwh"] == pytest.approx(40 * 300 / 3.6e6, rel=1e-5)
    assert [row["kind"] for row in rows_of(found, "event")] == ["clock_stepped"]
    assert not rows_of(found, "outage")


def test_above_speed_1_hours_and_watts_are_the_sites_own(tmp_path):
    Daemon(small_site(tmp_path, speed=600)).run(75).lose_journal()
    found = history(tmp_path)
    samples = rows_of(found, "sample")
    assert [(row["readings"], row["power_w"]) for row in samples] == [(120, 2.5)] * 2 + [(60, 2.5)]
    assert samples[0]["span_s"] == pytest.approx(6, abs=1e-3)
    assert any("2.5 h of its own time took 15 s" in note for note in found["notes"])


def test_hours_and_days_are_the_local_ones(tmp_path, zone):
    zone("IST-5:30")
    daemon = Daemon(small_site(tmp_path))
    daemon.unix_s += 18 * HOUR_S  # half an hour before midnight there
    daemon.run(40).lose_journal()
    assert history(tmp_path, "--during", "2024-03-10")["report"]["slots"] == 15
    assert history(tmp_path, "--from", "2024-03-11", "--to", "2024-03-11")["report"]["slots"] == 25


def test_nodes_that_a_reload_adds_and_removes_keep_their_own_time(tmp_path):
    daemon = Daemon(small_site(tmp_path)).run(4, silent=[0])
    daemon.site = small_site(tmp_path, names=("d3", "d1", "new", "d2"))
    daemon.recorder.start_afresh()
    daemon.run(6, silent=[0]).lose_journal()
    devices = history(tmp_path)["report"]["devices"]
    availability = {device["id"]: device["availability"] for device in devices}
    assert availability == {"d0": 0, "d1": 1, "d2": 1, "d3": 0.4, "new": 1}
    assert history(tmp_path, "d0")["type"] == "device"


def test_the_condition_is_what_the_controller_saw(tmp_path):
    faults = [
        {"kind": "device_unheard", "device": "d0", "slot": 5},
        {"kind": "device_activity", "device": "d3", "value": 1},
        *(
            {"kind": "link_blocked", "device": "d3", "beacon": f"b{n}", "value": 0}
            for n in range(3)
        ),
    ]
    *_, (_, record, _) = slots_of(small_site(tmp_path), 16, Scenario(faults=faults))
    condition = record.condition
    assert condition.silent[:3].tolist() == [True, False, False]
    assert (condition.empty | condition.silent)[1:].tolist() == [False, False, True]


# The first release's journals


def test_the_stored_journal_of_the_first_release_gives_its_readings(tmp_path):
    site = small_site(tmp_path)
    shutil.copytree(STORED / "journal-1", site.settings.state_dir)
    with reading_journal(site.settings) as journal:
        records = [SlotRecord.unpacked(block.body) for block in journal.blocks()]
    found = history(tmp_path, "d2")
    expected_j = [record.inputs.reports.energy_j[2] for record in records]
    assert [row["energy_j"] for row in found["timeline"]] == pytest.approx(expected_j, rel=1e-5)
    assert not (site.settings.state_dir / FILE_NAME).exists()


def test_a_released_journal_tells_its_story_before_during_and_after_its_import(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(writer_module, "_MAX_WORK_S", 0)
    daemon = Daemon(small_site(tmp_path), released=True).run(5)
    daemon.run(1, notes=[{"action": "override", "id": "b1", "power_w": 2}])
    daemon.run(10, silent=[2])
    daemon.run(3, verdict=[4, 0, 0, 0], reading_j=[0.5, 0.01, 0.5, 0.5])
    daemon.run(2).stop()

    def story():
        found = history(tmp_path)
        assert found["report"]["slots"] == daemon.slot
        events = [(row["slot"], row["kind"], row["id"]) for row in rows_of(found, "event")]
        return events, sorted((row["id"], row["reason"]) for row in rows_of(found, "outage"))

    told = story()
    assert told[0] == [
        (6, "override_started", "b1"),
        (14, "device_silent", "d2"),
        (17, "report_rejected", "d0"),
        (17, "device_heard", "d2"),
    ]
    assert told[1] == [("d1", "empty for 6 min"), ("d2", "silent for 6 min")]
    daemon.start()
    for _ in range(4):
        daemon.run(2)
        assert story() == told
    daemon.lose_journal()
    assert story() == told


def test_a_damaged_block_costs_only_its_own_slot(tmp_path):
    daemon = Daemon(small_site(tmp_path), released=True).run(10).stop()
    edit(daemon.site, "UPDATE block SET body = x'00' WHERE height = 4")
    found = history(tmp_path)
    assert found["report"]["slots"] == 9
    assert any("1 slots are left out" in note for note in found["notes"])


# Faults


def test_a_full_disk_is_told_once_and_what_was_held_back_is_written(tmp_path):
    daemon = Daemon(small_site(tmp_path)).run(25)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        daemon.run(10, [Event(kind="stopped", reason="why")])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    daemon.run(2)
    assert [kind for kind in daemon.kinds if "history" in kind] == [
        "history_failed",
        "history_restored",
    ]
    found = history(tmp_path)
    assert (found["report"]["slots"], len(rows_of(found, "event"))) == (37, 10)


def test_a_damaged_history_is_set_aside_and_made_again_from_the_journal(tmp_path):
    daemon = Daemon(small_site(tmp_path)).run(3).stop()
    path = tmp_path / "state" / FILE_NAME
    path.write_bytes(b"junk" * 999)
    assert "history cannot be read" in pbctl("history", tmp_path, expect=1).stderr
    daemon.start()
    daemon.run(3).lose_journal()
    assert daemon.kinds == ["history_damaged"]
    assert [aside.read_bytes() for aside in path.parent.glob("*.damaged-*")] == [b"junk" * 999]
    assert history(tmp_path)["report"]["slots"] == 6


def test_a_newer_history_is_left_alone_and_no_fault_reaches_the_daemon(tmp_path):
    daemon = Daemon(small_site(tmp_path)).run(2)
    daemon.history.record(daemon.site, None, 0.0)
    assert daemon.kinds == ["history_failed"]
    daemon.stop()
    path = tmp_path / "state" / FILE_NAME
    with closing(HistoryFile(path, writable=True)) as file:
        file._db.execute("PRAGMA user_version = 99")
    content = path.read_bytes()
    daemon.start()
    daemon.run(2, [Event(kind="stopped", reason="why")]).stop()
    assert "its format is 99" in daemon.told[-1].reason
    assert path.read_bytes() == content


# The bound on disk


@pytest.mark.slow
def test_13_months_of_a_site_too_large_for_its_limit_lose_detail_but_no_age(tmp_path):
    """It has 4-hour slots, so that a seventh of the smallest limit has the same effect."""
    site = make_site(np.zeros((150, 2)), np.eye(3), control={"slot_s": 4 * HOUR_S})
    small_site(tmp_path, beacon={"efficiency": 0.5}).settings.state_dir.mkdir()
    path = tmp_path / "state" / FILE_NAME
    max_bytes = 1.2e6
    random = np.random.default_rng(0)
    roller = Roller()
    sizes = []
    slots = 6 * 397
    with closing(HistoryFile(path, writable=True)) as file:
        for slot in range(1, slots + 1):
            unix_s = MIDNIGHT_S + (slot - 0.5) * 4 * HOUR_S
            record = made_up(site, slot, random.random(150), silent=[7] * (slot % 10 == 0))
            roller.add(Slot(site, record, unix_s, record.condition))
            flood = [(unix_s, slot, "device_short", f"d{n}", "why " * 20) for n in range(8)]
            rare = [(unix_s, slot, "stopped", None, "by hand")] * (slot % 100 == 3)
            with file.transaction():
                file.put(roller.open)
                file.add_events(PastEvent(*event) for event in flood + rare)
            thin(file, max_bytes, unix_s, budget_s=1)
            files = [part for part in path.parent.iterdir() if not part.name.endswith("-shm")]
            sizes.append(sum(part.stat().st_size for part in files))
        details = [detail for _, detail in file.details(1, slots)]
    assert 0.7 * max_bytes < max(sizes) <= max_bytes
    assert details[0].end_unix_s - details[0].start_unix_s > 20 * DAY_S
    assert all(d.devices[Device.WATCHED_S, 0] == 4 * HOUR_S for d in details[-6 * 7 :])

    found = history(tmp_path, "--from", "2024-01-01")
    assert len(rows_of(found, "sample")) == slots
    assert found["report"]["devices"][7]["silent_s"] == slots // 10 * 4 * HOUR_S
    events = rows_of(found, "event")
    assert sum(event["count"] for event in events if event["kind"] == "device_short") == 8 * slots
    assert [e["slot"] for e in events if e["kind"] == "stopped"] == list(range(3, slots, 100))
    assert not any("merged" in note for note in found["notes"])

    one_day = history(tmp_path, "--during", "2024-04-15")
    assert one_day["report"]["supply_kwh"] == pytest.approx(2 * 6 * 300 / 3.6e6, rel=1e-4)
    assert any("They cover 2024-03-31T22:00" in note for note in one_day["notes"])


def test_where_merging_is_not_enough_the_oldest_goes_and_the_newest_stays(tmp_path):
    site = small_site(tmp_path)
    roller = Roller()
    with closing(HistoryFile(tmp_path / FILE_NAME, writable=True)) as file:
        with file.transaction():
            for slot in range(1, 401):
                record = made_up(site, slot)
                unix_s = MIDNIGHT_S + slot * 31 * DAY_S
                roller.add(Slot(site, record, unix_s, record.condition))
                file.put(roller.open)
                file.add_events([PastEvent(unix_s, slot, "stopped", None, "by hand " * 9)])
        thin(file, 60_000, unix_s, budget_s=60)
        assert file.used_bytes() <= 60_000
        for kept in (
            [summary.last_slot for summary in file.summaries(0, np.inf).values()],
            [span.last_id for span in file.detail_spans()],
            [event.slot for event in file.events(0, np.inf)],
        ):
            assert 20 < len(kept) < 400
            assert kept == list(range(401 - len(kept), 401))
