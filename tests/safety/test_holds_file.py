"""`holds.json`: no writer loses another's stop, and time passes while no controller runs."""

import os
import time

import pytest

from pb_controller.safety.holds import Override
from pb_controller.store.holds import HoldsFile, load_holds

VERSION_1 = (
    '{"version":1,"stopped":true,"overrides":{"b0":{"power_w":1.5,"last_slot":9,"slots":3}}}'
)


def test_a_stop_that_another_saved_survives_our_save_and_is_noticed(tmp_path):
    daemon, command = HoldsFile(tmp_path, 1), HoldsFile(tmp_path, 1)
    assert daemon.new_stop() is None
    assert command.save(True, None) is None
    assert daemon.save(None, {"b0": Override(1, 0, 5)}) is None
    assert "a stop is saved" in daemon.new_stop() and daemon.new_stop() is None
    daemon.save(False, None)
    assert not load_holds(tmp_path).stopped and list(daemon.overrides()) == ["b0"]


@pytest.mark.parametrize("content", ["", '{"stopped":', '{"version":3,"stopped":false}'])
def test_a_file_that_cannot_be_read_is_a_stop_and_is_kept(tmp_path, content):
    (tmp_path / "holds.json").write_text(content)
    holds = HoldsFile(tmp_path, 1)
    assert "cannot be read" in holds.new_stop()
    holds.save(False, None)
    assert holds.new_stop() is None and not load_holds(tmp_path).stopped
    assert [kept.read_text() for kept in tmp_path.glob("*.unreadable-*")] == [content]


def test_a_folder_that_cannot_be_entered_is_a_stop_but_a_missing_one_is_not(tmp_path):
    (tmp_path / "loop").symlink_to("loop")  # root may enter any folder, but not this
    assert "cannot be read" in HoldsFile(tmp_path / "loop", 1).new_stop()
    assert HoldsFile(tmp_path / "loop", 1).save(True, None)
    assert HoldsFile(tmp_path / "absent", 1).new_stop() is None


@pytest.mark.parametrize(("away_s", "left_s"), [(15, -9), (2, 4), (-1e6, 6)])
def test_an_override_runs_out_during_downtime_and_never_grows(
    tmp_path, monkeypatch, away_s, left_s
):
    monkeypatch.setattr(time, "monotonic", lambda: 100.0)
    monkeypatch.setattr(time, "time", lambda: 1e9)
    HoldsFile(tmp_path, 2).save(None, {"b0": Override(1.5, 100, 106)})
    monkeypatch.setattr(time, "time", lambda: 1e9 + away_s)
    assert HoldsFile(tmp_path, 2).overrides() == {"b0": Override(1.5, 94 + left_s, 100 + left_s)}

    (tmp_path / "holds.json").write_text(VERSION_1)
    os.utime(tmp_path / "holds.json", (1e9, 1e9))
    assert HoldsFile(tmp_path, 2).overrides() == {"b0": Override(1.5, 94 + left_s, 100 + left_s)}
    assert HoldsFile(tmp_path, 2).new_stop()
