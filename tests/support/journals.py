"""Journals of simulated runs, written by the daemon's own recorder.

Run as `PYTHONPATH=tests python -m support.journals`, it makes the stored journal of the present
format. Once a format is released, its stored journal must never be made again.
"""

import io
import shutil
import sqlite3
import tempfile
from contextlib import closing, redirect_stderr, redirect_stdout
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import structlog

from pb_controller.__main__ import main
from pb_controller.core.state import initial_state
from pb_controller.daemon.countersigning import Countersigning
from pb_controller.daemon.interface import FileSignatures, Publish, Record
from pb_controller.daemon.outbox import Outbox
from pb_controller.daemon.sealing import record_slot
from pb_controller.files.keys import read_public, read_secrets
from pb_controller.files.write import write_site
from pb_controller.ledger.keygen import make_keys
from pb_controller.ledger.keyring import load_keyring
from pb_controller.store.journal import FILE_NAME, FORMAT_VERSION
from pb_controller.store.recorder import Recorder
from pb_controller.store.records import Relayed, SlotRecord
from pb_emulator.nodes.countersigner import Countersigner
from pb_emulator.simulation import steps
from pb_emulator.truth import make_truth
from pb_emulator.world.scenario import RadioTruth, Scenario
from pb_proto.mqtt.messages import SignRequest
from pb_proto.mqtt.topics import node_id
from support.sites import ROOT, make_site

STORED = ROOT / "tests" / "stored"


def small_site(folder, keys=False, names=None, **settings):
    """Four devices and three beacons, written to `folder`."""
    if keys:
        settings["ledger"] = {"keys": folder / "keys"}
    devices_m = [[0, 0], [2, 0], [4, 1], [6, 0]]
    beacons_m = [[1, 1], [3, 1], [5, 1]]
    site = make_site(devices_m, beacons_m, state_dir=folder / "state", **settings)
    if names:
        site = replace(site, devices=replace(site.devices, ids=names))
    write_site(site, folder)
    if keys:
        make_keys(site, folder / "keys", (), ())
    return site


def slots_of(site, count, scenario=None):
    """Each slot's state before, record, and state after."""
    truth = make_truth(site, scenario or Scenario(radio=RadioTruth(shadowing_db=2)), seed=1)
    state = initial_state(site)
    for step in steps(site, truth, count):
        outcome = step.outcome
        yield (
            state,
            SlotRecord.of(state, outcome.explainer.inputs, outcome, 10**6, []),
            outcome.state,
        )
        state = outcome.state


class Books:
    """The daemon's recorder and countersigning, wired straight to the beacons' countersigners."""

    def __init__(self, site):
        self.site = site
        self.events = []
        self.absent = set()  # beacons that do not answer
        self.recorder = Recorder(site.settings.state_dir, self.events.append)
        self._keyring = load_keyring(site.settings)
        self._out = Outbox(0.0)
        self._countersigning = Countersigning(site, self._out, self.events.append)
        self._countersigning.adopt(site, self._keyring)
        folder = site.settings.ledger.keys
        self.signers = {
            name: Countersigner("lab", name, key, read_public(folder).controller)
            for name, key in read_secrets(folder, "beacons").items()
        }

    def record(self, before, record):
        self._countersigning.open_slot(self.site)
        action = Record(self.site, before, record, self._keyring, changed_site=False)
        if sealed := record_slot(self.recorder, action):
            self._countersigning.ask(self.site, sealed)
        self._carry_out()
        self._countersigning.file_signatures()
        self._carry_out()

    def write(self, slots, forge=lambda record: record):
        """`forge` changes what the controller records, and not what the beacons did."""
        for before, record, _ in slots:
            payload = f'{{"reports":[{{"id":"d0","energy_j":0.5,"seq":{record.inputs.slot}}}]}}'
            record = replace(record, relayed=Relayed([1], [payload]))
            if self.signers:
                self.signers["b1"].relayed(payload.encode())
            self.record(before, forge(record))
            setpoints = record.setpoints
            for row, signer in enumerate(self.signers.values()):
                signer.applied(
                    "run", record.inputs.slot, setpoints.level_w[row], setpoints.duty[row]
                )
        self.recorder.close()
        return self

    def _carry_out(self):
        while self._out.actions:
            action = self._out.actions.pop(0)
            if isinstance(action, FileSignatures):
                self.recorder.countersign(action.signatures)
            elif isinstance(action, Publish) and (name := node_id(action.topic)) not in self.absent:
                answer = self.signers[name].answer(SignRequest.decode(action.payload))
                self._out.router.deliver(f"{action.topic}ed", answer.encode(), False)

    @property
    def heads(self):
        return {name: signer.head for name, signer in self.signers.items()}

    @property
    def kinds(self):
        return [event.kind for event in self.events]


def pbctl(*arguments, expect=0):
    """As `rig.cli`, but in this process, which saves seconds."""
    stdout = io.StringIO()
    stderr = io.StringIO()
    with (
        mock.patch("sys.argv", ["pbctl", *map(str, arguments)]),
        redirect_stdout(stdout),
        redirect_stderr(stderr),
        pytest.raises(SystemExit) as ended,
    ):
        main()
    structlog.reset_defaults()  # or later logs would go to these streams
    done = SimpleNamespace(stdout=stdout.getvalue(), stderr=stderr.getvalue())
    assert ended.value.code == expect, done.stdout + done.stderr
    return done


def edit(site, script, *values):
    with closing(sqlite3.connect(site.settings.state_dir / FILE_NAME)) as database, database:
        if values:
            database.execute(script, values)
        else:
            database.executescript(script)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="pb-") as name:
        site = small_site(Path(name), keys=True)
        Books(site).write(slots_of(site, 6))
        edit(site, "PRAGMA journal_mode = DELETE; PRAGMA page_size = 512; VACUUM")
        (target := STORED / f"journal-{FORMAT_VERSION}").mkdir(parents=True, exist_ok=True)
        shutil.copy(site.settings.state_dir / FILE_NAME, target)
        shutil.copy(Path(name, "keys", "public.json"), target)
