"""The state and the journal, against what disks, kills and later releases do to them."""

import json
import os
import random
import resource
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from dataclasses import fields, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pb_controller.core.inputs import Inputs
from pb_controller.core.slot import adopt, run_slot
from pb_controller.core.state import ACTIVITY, ENERGY, FACTORS, initial_state
from pb_controller.files.keys import read_public
from pb_controller.files.load import load_site
from pb_controller.ledger.audit import Auditor
from pb_controller.ledger.verify import verify
from pb_controller.model.antennas import Pattern
from pb_controller.model.harvester import MeasuredCurve
from pb_controller.model.walls import Walls
from pb_controller.model.waveform import Waveform
from pb_controller.model.zones import ZoneMap
from pb_controller.store import recorder as recorder_module
from pb_controller.store.checkpoints import Checkpoint, pack_checkpoint
from pb_controller.store.journal import FILE_NAME, FORMAT_VERSION, Journal, reading_journal
from pb_controller.store.packing import Damaged, flatten, pack, unpack
from pb_controller.store.recorder import Recorder
from pb_controller.store.records import SlotRecord
from pb_controller.store.replay import replay
from support.journals import STORED, Books, edit, pbctl, slots_of, small_site
from support.sites import ROOT


@pytest.fixture(scope="module")
def slots(tmp_path_factory):
    return list(slots_of(small_site(tmp_path_factory.mktemp("site")), 150))


def recover(site):
    events = []
    found = Recorder(site.settings.state_dir, events.append).recover(lambda: None)
    return found, events


def verified(site):
    with reading_journal(site.settings) as journal:
        return verify(journal, Auditor.of(journal, site.settings), {})


def assert_same_knowledge(state, expected):
    assert state.slot == expected.slot
    for part in ("belief", "record", "trust"):
        np.testing.assert_equal(*(flatten(getattr(s, part), part) for s in (state, expected)))
    np.testing.assert_equal(state.fleet.level_w, expected.fleet.level_w)


@pytest.mark.slow
def test_a_kill_at_any_instant_loses_no_committed_slot(tmp_path, slots, monkeypatch):
    """Checkpoints and pruning come every few slots, so that kills land in those too."""
    monkeypatch.setattr(recorder_module, "CHECKPOINT_SLOTS", 3)
    site, chance, done = small_site(tmp_path, journal={"max_mb": 0.1}), random.Random(1), 0
    for life in range(40):
        reading, writing = os.pipe()
        if not (child := os.fork()):
            try:
                recorder = Recorder(site.settings.state_dir, print)
                os.write(writing, b"\0")
                for before, record, _ in slots[done : done + 6]:
                    if recorder.record(site, before, record):
                        os.write(writing, b"\1")
            finally:
                os._exit(0)
        os.close(writing)
        with os.fdopen(reading, "rb") as pipe:
            # The first lives end while the file is being made, the others within some slot.
            heard = pipe.read(1 if life < 8 else chance.randint(2, 4))
            time.sleep(chance.uniform(0, 0.002) * (1 + life * (life < 8)))
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
            committed = done + (heard + pipe.read()).count(1)
        found, events = recover(site)
        done = found.state.slot if found else 0
        assert not events
        assert done in (committed, committed + 1)
        if found:
            assert_same_knowledge(found.state, slots[done - 1][2])
            assert verified(site).last_block == done
    assert verified(site).first_block > 1


@pytest.mark.parametrize("script", [None, "PRAGMA journal_mode = WAL"])
def test_a_file_that_was_only_just_made_is_empty_and_not_damaged(tmp_path, slots, script):
    site = small_site(tmp_path)
    site.settings.state_dir.mkdir()
    edit(site, script or "")
    assert recover(site) == (None, [])
    assert not Books(site).write(slots[:2]).events


def test_recovery_uses_the_loaded_site_only_if_it_is_the_stored_one(tmp_path, slots):
    site = small_site(tmp_path)
    Books(site).write(slots[:5])
    moved = replace(site.devices, position_m=np.nextafter(site.devices.position_m, 9))
    for loaded, same in (
        (small_site(tmp_path), True),
        (replace(site, devices=moved), False),
        (small_site(tmp_path, radio={"path_loss_exponent": 3}), False),
    ):
        found = Recorder(site.settings.state_dir, pytest.fail).recover(lambda: None, loaded)
        assert (found.site is loaded) == same
        assert_same_knowledge(found.state, slots[4][2])


def test_replay_is_identical_or_names_the_first_difference(tmp_path, slots):
    site = small_site(tmp_path)
    Books(site).write(slots[:20])
    shown = pbctl("replay", tmp_path, "--show")
    assert "20 slots replayed, 1 to 20: identical" in shown.stderr
    assert json.loads(shown.stdout.splitlines()[4])["power_w"] == list(slots[4][1].setpoints.mean_w)

    def nudged(record):
        level_w = record.setpoints.level_w.copy()
        level_w[2] = np.nextafter(level_w[2], 9) if record.inputs.slot >= 27 else level_w[2]
        return replace(record, setpoints=Waveform(level_w, record.setpoints.duty))

    Books(site).write(slots[20:30], nudged)
    failed = pbctl("replay", tmp_path, expect=1)
    assert "first difference in slot 27: power_w of b2 was" in failed.stderr


def test_the_files_stay_within_the_limit_and_what_is_kept_replays(tmp_path, slots):
    site = small_site(tmp_path, journal={"max_mb": 0.1})
    recorder, sizes = Recorder(site.settings.state_dir, pytest.fail), []
    for before, record, _ in slots:
        recorder.record(site, before, record)
        files = [f for f in site.settings.state_dir.iterdir() if not f.name.endswith("-shm")]
        sizes.append(sum(file.stat().st_size for file in files))
    assert max(sizes) <= 100_000
    recorder.close()
    with reading_journal(site.settings) as journal:
        replayed = list(replay(journal))
    assert 10 < len(replayed) < 100
    assert replayed[-1].record.inputs.slot == 150
    assert not any(found.difference for found in replayed)


def test_a_lowered_limit_shrinks_the_file(tmp_path, slots, monkeypatch):
    monkeypatch.setattr(recorder_module, "CHECKPOINT_SLOTS", 10)
    Books(small_site(tmp_path)).write(slots[:140])
    path = tmp_path / "state" / FILE_NAME
    assert path.stat().st_size > 200_000
    Books(site := small_site(tmp_path, journal={"max_mb": 0.1})).write(slots[140:])
    assert path.stat().st_size <= 100_000
    assert verified(site).last_block == 150


def test_writes_that_fail_are_told_once_and_the_chain_goes_on(tmp_path, slots):
    site, events = small_site(tmp_path), []
    recorder = Recorder(site.settings.state_dir, events.append)

    def write(part):
        return [bool(recorder.record(site, before, record)) for before, record, _ in part]

    assert all(write(slots[:5]))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        written = write(slots[5:10])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not any(written)
    assert all(write(slots[10:15]))
    assert [event.kind for event in events] == ["journal_failed", "journal_restored"]
    assert (verified(site).last_block, verified(site).last_slot) == (10, 15)
    assert_same_knowledge(recover(site)[0].state, slots[14][2])


ON_A_REAL_DISK = """
import contextlib, pathlib, subprocess, sys
from support.journals import Books, slots_of, small_site
folder = pathlib.Path(sys.argv[1])
site, disk = small_site(folder), folder / "state"
slots = list(slots_of(site, 20))
def life(part):
    books = Books(site)
    found = books.recorder.recover(lambda: None)
    print(found and found.state.slot, *books.write(part).kinds)
def mount(options):
    subprocess.run(["mount", "-t", "tmpfs", "-o", options, "none", disk], check=True)
disk.mkdir()
mount("size=512k")
life(slots[:5])
with contextlib.suppress(OSError):
    (disk / "filler").write_bytes(bytes(600_000))
life(slots[5:10])
(disk / "filler").unlink()
life(slots[10:15])
mount("remount,ro")
life(slots[15:])
"""


@pytest.mark.slow
def test_a_full_disk_and_a_read_only_one_still_give_the_state(tmp_path):
    private = ["unshare", "--map-root-user", "--mount"]
    trial = [*private, "mount", "-t", "tmpfs", "none", tmp_path]
    if not shutil.which("unshare") or subprocess.run(trial, capture_output=True).returncode:
        pytest.skip("a small disk of our own takes a mount namespace")
    done = subprocess.run(
        [*private, sys.executable, "-c", ON_A_REAL_DISK, tmp_path],
        capture_output=True,
        text=True,
        cwd=ROOT / "tests",
    )
    lives = ["None", "5 journal_failed", "5", "15 journal_failed"]
    assert done.stdout.splitlines() == lives, done.stderr


DAMAGE = {
    "not a database": (lambda site, path: path.write_bytes(b"junk" * 999), None),
    "cut short": (lambda site, path: os.truncate(path, 9000), None),
    "a table is gone": (lambda site, path: edit(site, "DROP TABLE checkpoint"), None),
    "no checkpoint": (lambda site, path: edit(site, "DELETE FROM checkpoint"), None),
    "a bad body": (lambda site, path: edit(site, "UPDATE block SET body = 1 WHERE height = 8"), 7),
    "a lost block": (lambda site, path: edit(site, "DELETE FROM block WHERE height = 5"), 4),
}


@pytest.mark.parametrize(("damage", "salvaged_slot"), DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_journal_is_set_aside_whole(tmp_path, slots, damage, salvaged_slot):
    site, path = small_site(tmp_path), tmp_path / "state" / FILE_NAME
    Books(site).write(slots[:10])
    damage(site, path)
    content = path.read_bytes()
    found, (event,) = recover(site)
    assert (found and found.state.slot) == salvaged_slot
    (aside,) = path.parent.glob("*.damaged-*[0-9]")
    assert event.kind == "journal_damaged"
    assert aside.name in event.reason
    assert aside.read_bytes() == content
    assert not Books(site).write(slots[10:12]).events
    assert verified(site).last_block == 2


def test_a_newer_format_is_refused_and_left_as_it_is(tmp_path, slots):
    site, path = small_site(tmp_path), tmp_path / "state" / FILE_NAME
    Books(site).write(slots[:3])
    edit(site, f"PRAGMA user_version = {FORMAT_VERSION + 1}")
    content, books = path.read_bytes(), Books(site)
    assert books.recorder.recover(lambda: None) is None
    assert books.write(slots[3:6]).kinds == ["journal_failed"]
    assert f"its format is {FORMAT_VERSION + 1}" in books.events[0].reason
    assert "its format is" in pbctl("replay", tmp_path, expect=2).stderr
    assert path.read_bytes() == content


def test_a_reader_keeps_its_view_while_the_writer_prunes(tmp_path, slots):
    site = small_site(tmp_path, journal={"max_mb": 0.1})
    Books(site).write(slots[:10])
    with reading_journal(site.settings) as journal:
        assert not Books(site).write(slots[10:]).events
        found = verify(journal, None, {})
    assert (found.first_block, found.last_block) == (1, 10)


def without(packed, *prefixes):
    items = unpack(packed)
    assert all(any(name.startswith(prefix) for name in items) for prefix in prefixes)
    return pack({name: item for name, item in items.items() if not name.startswith(prefixes)})


def test_what_an_older_release_did_not_store_takes_its_default(tmp_path, slots):
    site, (state, record, _) = small_site(tmp_path, device={"priority": 3}), slots[9]
    old = SlotRecord.unpacked(without(record.packed(), "slot.relayed", "slot.inputs.neighbour_w"))
    assert (old.relayed.payload, len(old.inputs.neighbour_w)) == ([], 0)
    with pytest.raises(Damaged, match=r"lacks slot\.verdict"):
        SlotRecord.unpacked(without(record.packed(), "slot.verdict"))

    newer = ("state.strategy", "state.belief.surprise", "devices.priority")
    items = unpack(without(pack_checkpoint(site, state), *newer))
    items["settings"]["control"]["since_removed"] = 1
    del items["settings"]["telemetry"]
    checkpoint = Checkpoint(pack(items))
    old_site = checkpoint.site
    old_state = checkpoint.state
    assert old_site.settings.control == site.settings.control
    assert (old_site.devices.priority == 3).all()
    np.testing.assert_equal(old_state.belief.surprise, initial_state(site).belief.surprise)
    np.testing.assert_equal(old_state.belief.mean, state.belief.mean)


def test_a_checkpoint_keeps_every_field_of_the_site_and_the_state(tmp_path, slots):
    site = small_site(tmp_path, beacon={"pattern": "a.b/panel.msi", "azimuth_deg": 90})
    site = replace(
        site,
        zones=ZoneMap(np.array(["b0", "x"]), np.array(["lab", "hall"]), np.eye(2, 3), np.ones(2)),
        walls=Walls(np.array([[[2.5, -1], [2.5, 3]]]), np.array([7.0]), np.array(["concrete"])),
        patterns={"a.b/panel.msi": Pattern(8.0, np.linspace(0, 20, 360), np.zeros(360))},
        measured_gains={("d0", "b1"): 1e-4},
        voltage_tables={"cell.csv": np.array([[2.0, 0], [3, 1]])},
        curves={"": MeasuredCurve(np.array([1e-4, 1e-2]), np.array([1e-5, 5e-3]))},
    )
    state = slots[9][0]
    assert state.warm_start
    checkpoint = Checkpoint(pack_checkpoint(site, state))
    for entry in fields(site):
        kept = getattr(checkpoint.site, entry.name)
        given = getattr(site, entry.name)
        if entry.name == "curves":
            np.testing.assert_equal(kept[""].points_out_w, given[""].points_out_w)
        elif entry.name != "settings":
            np.testing.assert_equal(flatten(kept, ""), flatten(given, ""))
    assert checkpoint.settings.model_dump() == site.settings.model_dump()
    np.testing.assert_equal(checkpoint.site.links.near_gain, site.links.near_gain)
    np.testing.assert_equal(flatten(checkpoint.state, ""), flatten(state, ""))


def test_what_the_first_release_learned_is_carried_into_the_present_state():
    with closing(
        sqlite3.connect(f"file:{STORED}/journal-1/{FILE_NAME}?immutable=1", uri=True)
    ) as db:
        items = unpack(db.execute("SELECT data FROM checkpoint").fetchone()[0])
    # Its columns were the energy, the activity, four links' factors and the rest's.
    learned = np.tile([0.4, 0.3, 0.5, 0.8, 1.3, 1.0, 1.1], (4, 1))
    items["state.belief.mean"] = learned
    items["state.trust.distrust"] = np.array([0, 7, 0, 0])
    items["state.record.seq"] = np.array([5.0, 6, 7, 8])
    checkpoint = Checkpoint(pack(items))
    state = checkpoint.state
    assert checkpoint.format == 1
    assert state.trust.distrust.tolist() == [0, 7, 0, 0]
    assert state.record.seq.tolist() == [5, 6, 7, 8]
    np.testing.assert_equal(state.belief.mean[:, [ENERGY, ACTIVITY]], learned[:, :2])
    for row in range(4):
        then = dict(zip(items["state.belief.link_beacon"][row, :3], learned[row, 2:], strict=False))
        now = dict(
            zip(state.belief.link_beacon[row], state.belief.mean[row, FACTORS], strict=False)
        )
        assert now == then
    shapes = [
        {name: np.shape(item) for name, item in flatten(each, "").items()}
        for each in (state, initial_state(checkpoint.site))
    ]
    assert shapes[0] == shapes[1]


def test_a_site_with_most_of_the_first_releases_settings_goes_on_from_its_journal(tmp_path):
    shutil.copytree(STORED / "site-1", tmp_path / "site")
    site = load_site(tmp_path / "site")
    found, events = recover(site)
    assert (found.state.slot, events) == (44, [])
    assert found.state.belief.mean[:, ENERGY] == pytest.approx(
        found.record.inputs.reports.energy_j, abs=0.03
    )
    # It is as sure of the gains as 40 slots made it, and not as on a new site.
    learned = np.einsum("dii->d", found.state.belief.covariance[:, FACTORS, FACTORS])
    prior = np.einsum("dii->d", initial_state(site).belief.covariance[:, FACTORS, FACTORS])
    assert learned.sum() < 0.9 * prior.sum()
    site, state = adopt(site, found.site, found.state)
    outcome = run_slot(site, state, Inputs.plain(site, 45, found.record.inputs.reports))
    assert 0 < outcome.setpoints.mean_w.sum() <= 9


@pytest.mark.parametrize("folder", ["emulator/pb_emulator/demo/office", "tests/stored/site-1"])
def test_a_site_with_walls_beams_or_tables_replays_from_its_checkpoint(tmp_path, folder):
    site = load_site(ROOT / folder, {"state_dir": str(tmp_path)})
    recorder = Recorder(tmp_path, pytest.fail)
    for before, record, _ in slots_of(site, 3):
        recorder.record(site, before, record)
    recorder.close()
    with reading_journal(site.settings) as journal:
        assert [found.difference for found in replay(journal)] == [None] * 3


def test_replay_reads_the_slots_of_the_first_release_and_recomputes_the_later(tmp_path, slots):
    site = small_site(tmp_path)
    shutil.copytree(STORED / "journal-1", site.settings.state_dir)
    content = (site.settings.state_dir / FILE_NAME).read_bytes()
    shown = pbctl("replay", tmp_path, "--show")
    assert [json.loads(line)["slot"] for line in shown.stdout.splitlines()] == [1, 2, 3, 4, 5, 6]
    assert "6 slots read, 1 to 6: intact, but not recomputed" in shown.stderr
    assert "identical" not in shown.stderr
    assert (site.settings.state_dir / FILE_NAME).read_bytes() == content

    Books(site).write(slots[6:9])
    assert "3 slots replayed, 7 to 9: identical" in pbctl("replay", tmp_path).stdout
    with closing(sqlite3.connect(site.settings.state_dir / FILE_NAME)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (FORMAT_VERSION,)
    edit(site, "UPDATE block SET body = ? WHERE height = 3", slots[2][1].packed())
    assert "block 3 was altered" in pbctl("replay", tmp_path, expect=1).stderr


def test_replay_imports_no_policy_that_a_journal_names(tmp_path, slots):
    site = small_site(tmp_path)
    control = site.settings.control.model_copy(update={"policy": "no_such_module:policy"})
    theirs = replace(site, settings=site.settings.model_copy(update={"control": control}))

    def flat(record):
        last = record.inputs.slot == 5
        return replace(record, setpoints=Waveform.steady(np.ones(3))) if last else record

    Books(theirs).write(slots[:5], flat)
    said = pbctl("replay", tmp_path).stdout
    assert "5 slots were decided by the user's policy no_such_module:policy" in said


def test_a_read_only_copy_with_a_log_but_no_index_shows_every_block(tmp_path, slots):
    site = small_site(tmp_path)
    Books(site).write(slots[:15])
    recorder = Recorder(site.settings.state_dir, pytest.fail)
    for before, record, _ in slots[15:50]:
        recorder.record(site, before, record)
    copy = tmp_path / "copy"
    shutil.copytree(site.settings.state_dir, copy, ignore=shutil.ignore_patterns("*-shm"))
    recorder.close()
    content = {path.name: path.read_bytes() for path in copy.iterdir()}
    assert content[f"{FILE_NAME}-wal"]
    for path in copy.iterdir():
        path.chmod(0o444)
    copy.chmod(0o555)
    # Permissions do not hold root back, but a link to nowhere keeps anyone from making the index.
    if os.geteuid() == 0:
        (copy / f"{FILE_NAME}-shm").symlink_to(tmp_path / "nowhere" / "index")
    try:
        said = pbctl("verify", tmp_path, "--set", f"state_dir={copy}").stdout
    finally:
        copy.chmod(0o755)
    assert "blocks 1 to 50 are intact" in said
    assert {path.name: path.read_bytes() for path in copy.iterdir() if path.exists()} == content


@given(st.lists(st.floats()), st.text(), st.binary())
def test_packing_is_exact_and_refuses_other_bytes(numbers, text, junk):
    items = unpack(pack({"numbers": np.array(numbers), "text": text}))
    assert (items["numbers"].tobytes(), items["text"]) == (np.array(numbers).tobytes(), text)
    with pytest.raises(Damaged):
        unpack(junk)


def test_packing_takes_large_strided_and_empty_arrays():
    table = np.random.default_rng(0).random((100_000, 3))
    given = {
        "table": table.T,
        "column": table[:, 1],
        "none": table[:0],
        "text": np.array(["", "ä"]),
    }
    np.testing.assert_equal(unpack(pack(given)), given)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_the_journals_of_every_release_open_verify_recover_and_grow(tmp_path, slots, version):
    site, stored = small_site(tmp_path), STORED / f"journal-{version}"
    shutil.copytree(stored, site.settings.state_dir)
    with closing(Journal(site.settings.state_dir / FILE_NAME)) as journal:
        found = verify(journal, Auditor(journal, read_public(stored), "lab", 2 / 3), {})
    assert (found.last_block, found.final) == (6, 6)
    recovered, events = recover(site)
    assert (recovered.state.slot, recovered.site.devices.ids, events) == (6, site.devices.ids, [])
    # Its last readings, to within the gauge: a later core may weigh them a little differently.
    reports = recovered.record.inputs.reports
    assert recovered.state.belief.mean[:, 0] == pytest.approx(reports.energy_j, abs=0.03)
    assert not Books(site).write(slots[6:8]).events
    assert verified(site).last_block == 8
