"""Seeded schedules of faults; `benchmarks/fault_schedules.py` runs many more."""

import numpy as np
import pytest

from pb_controller.daemon.stop import StopKeeper
from pb_controller.safety.guard import Guard
from pb_controller.safety.presence import Presence
from pb_controller.safety.timing import Timing
from pb_controller.safety.travel import Travel
from pb_proto.lease import Lease
from support.faultsim.oracle import Violation
from support.faultsim.schedule import run_schedule


@pytest.mark.parametrize("first_seed", range(0, 200, 50))
def test_limits_leases_and_the_stop_hold_and_control_returns(first_seed):
    oracles = [run_schedule(seed) for seed in range(first_seed, first_seed + 50)]
    assert sum(oracle.worst_share > 0.99 for oracle in oracles) > 25, "the limits hardly bind"


def test_a_mobile_beacon_whose_answer_misses_the_window_is_not_sent_on_too_far():
    assert run_schedule(27022).checks > 0


def test_a_seed_replays_the_same():
    first, second = [], []
    run_schedule(7, first.append)
    run_schedule(7, second.append)
    assert first == second and len(first) > 20


def steer_anywhere(self, site, slot, wanted_m, may_move):
    self._target_m, self._target_slot = np.nan_to_num(wanted_m), slot
    self.lost = lambda site: np.zeros(len(site.beacons), dtype=bool)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("owner", "name", "fault", "symptom"),
    [
        (Guard, "assume_worst", lambda *_: None, "is over"),
        (Timing, "foreign_lease_s", lambda *_: 1.0, "is over"),
        (Travel, "steer", steer_anywhere, "is over"),
        (Presence, "hear", lambda self, *_: self._vacant_until.fill(1e9), "room's limit"),
        (StopKeeper, "found", lambda *_: None, "stop"),
        (Lease, "expire", lambda *_: False, "without a lease"),
        (Guard, "hear", lambda *_: False, "control to return"),
    ],
)
def test_the_oracle_finds_a_planted_fault_and_names_the_seed(
    monkeypatch, owner, name, fault, symptom
):
    monkeypatch.setattr(owner, name, fault)
    with pytest.raises(Violation, match=rf"seed \d+ .*({symptom}).*support.faultsim \d+"):
        for seed in range(400):
            run_schedule(seed)
