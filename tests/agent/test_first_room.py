"""The commands of docs/first-room.md, in order, with emulated plugs and sensors in the room."""

import re
import shlex
import shutil
import sys

import pytest

from pb_controller.__main__ import main as pbctl
from pb_controller.files.load import load_site
from support.rig import MODULES, cli
from support.sites import ROOT

PAGE = (ROOT / "docs/first-room.md").read_text()
EXAMPLE = ROOT / "examples/room"


def test_the_page_shows_the_example_s_files():
    for name in ("site.toml", "beacons.csv"):
        assert f"\n{(EXAMPLE / name).read_text()}```" in PAGE


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_its_commands_lead_to_a_running_site(rig, monkeypatch, capsys):
    monkeypatch.chdir(rig.folder)
    shutil.copytree(EXAMPLE, "room")
    rig.site = load_site(EXAMPLE)
    rig.start_broker()
    watcher = rig.watch().ready()
    env = {"PB_MQTT__PORT": str(rig.port), "PB_SPEED": "120"}
    for key, value in env.items():
        monkeypatch.setenv(key, value)

    def start(program, command, *arguments):
        variables = [f"{key}={value}" for key, value in env.items()]
        module = [sys.executable, "-m", MODULES[program]]
        rig.children.start(command, ["env", *variables, *module, command, *arguments])

    said = {}
    for line in "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)).splitlines():
        words = shlex.split(line, comments=True)
        if words[1] == "try" and "equipment" not in rig.children.running:
            start("pbemu", "equipment", "moved")
            start("pbemu", "device", "moved")
            watcher.next("pbemu/room/air/+")
        if words[1] == "status":
            watcher.next("summary", lambda summary: summary["reports_accepted"] == 6)
        if words[-1] == "&":
            start(*words[:-1])
        elif words[0] == "pbemu":
            said["demo moved"] = cli(*words).stdout
        else:
            monkeypatch.setattr(sys, "argv", words)
            with pytest.raises(SystemExit) as ended:
                pbctl()
            printed = capsys.readouterr()
            assert (ended.value.code or 0) == ("NOT sustainable" in line), printed
            said[" ".join(words[1:3])] = printed.out

    assert re.search(r"Starved.*: s1$", said["check room"], re.MULTILINE)
    assert "outage 0.00%" in said["demo moved"]
    assert "its own timer ended it" in said["try moved"]
    assert not any(lived["outages"] for lived in watcher.all("pbemu/room/truth/+"))
    assert not [event for event in watcher.all("event") if event["kind"] == "report_rejected"]
    measured = load_site(rig.folder / "moved", {"radio.gains": "moved/gains.csv"})
    modelled = load_site(rig.folder / "moved")
    assert len(measured.measured_gains) >= 6
    assert measured.links.matrix == pytest.approx(modelled.links.matrix, rel=0.5)
