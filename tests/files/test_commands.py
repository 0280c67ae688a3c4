"""What all commands share: their help, their locale, and care for the files that they replace."""

import json
import os
import subprocess
import sys

import pytest

from pb_controller.commands import allocate
from pb_controller.files.output import PICTURE_METADATA, write_output
from pb_controller.process.cli import run_program
from pb_emulator.commands import layout
from pb_proto.errors import InputError


def test_a_layout_keeps_each_table_that_it_replaces(tmp_path, capsys):
    path = tmp_path / "devices.csv"
    path.write_text("mine")
    for seed in (0, 0, 1):
        layout.command(devices=2, seed=seed, output=path)
    assert sorted(file.suffix for file in tmp_path.iterdir()) == [".bak", ".bak", ".csv"]
    assert (tmp_path / "devices.csv.bak").read_text() == "mine"
    assert "kept as devices.csv.bak" in capsys.readouterr().err


def test_only_a_picture_of_our_own_is_replaced_without_a_backup(tmp_path):
    from matplotlib.image import imsave

    imsave(tmp_path / "ours.png", [[0, 1]], metadata=PICTURE_METADATA)
    imsave(tmp_path / "theirs.png", [[0, 1]])
    for name in ("ours.png", "theirs.png"):
        write_output(tmp_path / name, b"new")
    assert [file.name for file in tmp_path.glob("*.bak")] == ["theirs.png.bak"]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [(["--help"], "Watch and steer it"), (["allocate", "--help"], "--json")],
)
def test_help_is_grouped_and_flags_show_no_type(monkeypatch, capsys, arguments, expected):
    monkeypatch.setattr(sys, "argv", ["pbctl", *arguments])
    with pytest.raises(SystemExit):
        run_program("pbctl", "", "pb_controller.commands")
    shown = capsys.readouterr().out
    assert expected in shown
    assert "<bool>" not in shown
    assert "{SITE}" not in shown
    assert "Other commands" not in shown


@pytest.mark.slow
def test_accents_work_in_the_c_locale(folder_with):
    folder = folder_with(Büro="id,x,y\nKüche,0,0\n", low="id,energy_j\nKüche,0\n")
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    (folder / "site.toml").write_bytes('name="é"\ndevices="Büro.csv"\nbeacons="Büro.csv"'.encode())
    arguments = ["allocate", ".", "--batteries", "low.csv", "--set", "name=Büro"]
    done = subprocess.run(
        [sys.executable, "-m", "pb_controller", *arguments],
        cwd=folder,
        env=os.environ | ascii_only,
        capture_output=True,
    )
    assert "Küche" in done.stdout.decode(), done.stderr


def test_allocate_takes_joules_volts_or_percent_alike(folder_with, capsys):
    def powers(batteries):
        folder = folder_with("[device]\ncapacitance_f = 0.1\n", now=batteries)
        allocate.command(folder, folder / "now.csv", policy="lp", as_json=True)
        return json.loads(capsys.readouterr().out)["power_w"]

    by_energy = powers("id,energy_j\nd1,0.242\nd2,0.8\n")
    assert 0 < by_energy["b1"] < 4
    assert powers("id,Battery voltage (mV)\nd1,2200\nd2,4000\n") == pytest.approx(by_energy)
    assert powers("id,Battery (%)\nd1,24.2\nd2,80\n") == pytest.approx(by_energy)
    with pytest.raises(InputError, match=r"now\.csv:2: .* is it in mV"):
        powers("id,voltage_v\nd1,2200\n")
