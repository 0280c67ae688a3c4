"""Journals of simulated runs, written by the daemon's own recorder and notary.

Run as `PYTHONPATH=tests python -m support.journals`, it makes the stored journal of the present
format. Once a format is released, its stored journal must never be made again.
"""

import shutil
import sqlite3
import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from pb_controller.core.state import initial_state
from pb_controller.daemon.notary import Notary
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
    devices_m, beacons_m = [[0, 0], [2, 0], [4, 1], [6, 0]], [[1, 1], [3, 1], [5, 1]]
    site = make_site(devices_m, beacons_m, state_dir=folder / "state", **settings)
    if names:
        site = replace(site, devices=replace(site.devices, ids=names))
    write_site(site, folder)
    if keys:
        make_keys(site, folder / "keys", (), ())
    return site


def slots_of(site, count):
    """Each slot's state before, record, and state after."""
    truth = make_truth(site, Scenario(radio=RadioTruth(shadowing_db=2)), seed=1)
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
    """A notary wired straight to the beacons' countersigners."""

    def __init__(self, site):
        self.site, self.events, self.absent = site, [], set()
        self.recorder = Recorder(site.settings.state_dir, self.events.append)
        self.notary = Notary(site, self, self.recorder, self.events.append, lambda job: job())
        self.notary.adopt(site, load_keyring(site.settings))
        folder = site.settings.ledger.keys
        self.signers = {
            name: Countersigner("lab", name, key, read_public(folder).controller)
            for name, key in read_secrets(folder, "beacons").items()
        }

    def on(self, _pattern, handler):
        self._to_notary = handler

    def publish(self, topic, payload):
        if (name := node_id(topic)) not in self.absent:
            answer = self.signers[name].answer(SignRequest.decode(payload))
            self._to_notary(f"{topic}ed", answer.encode(), False)

    def write(self, slots, forge=lambda record: record):
        """`forge` changes what the controller records, and not what the beacons did."""
        for before, record, _ in slots:
            payload = f'{{"reports":[{{"id":"d0","energy_j":0.5,"seq":{record.inputs.slot}}}]}}'
            record = replace(record, relayed=Relayed([1], [payload]))
            if self.signers:
                self.signers["b1"].relayed(payload.encode())
            self.notary.record(self.site, before, forge(record))
            for row, signer in enumerate(self.signers.values()):
                level_w, duty = record.setpoints.level_w[row], record.setpoints.duty[row]
                signer.applied("run", record.inputs.slot, level_w, duty)
        self.notary.file_signatures()
        self.recorder.close()
        return self

    @property
    def heads(self):
        return {name: signer.head for name, signer in self.signers.items()}

    @property
    def kinds(self):
        return [event.kind for event in self.events]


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
