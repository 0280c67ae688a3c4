import csv

import pytest
from distributed import LocalCluster

from pb_emulator.intervals import mean_and_interval
from support.rig import cli


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_the_interval_is_students():
    assert mean_and_interval([1, 2, 3]) == pytest.approx((2, 4.302653 / 3**0.5))


@pytest.mark.slow
def test_a_study_draws_its_figures_and_gives_the_same_on_a_dask_cluster(tmp_path):
    (tmp_path / "devices.csv").write_text("id,x,y\na,0,0\nb,4,1\nc,2,6\nd,9,9\n")
    small = ["study", "--devices", tmp_path / "devices.csv", "--slots", 12]
    sweeps = ["--seeds", 1, "--beacons", 2, "--thresholds", 0.6, "--jobs", 1]
    done = cli("pbemu", *small, *sweeps, "-o", tmp_path / "here")
    assert "chebyshev + lp (the paper)" in done.stdout
    for name in ("placement", "threshold", "beacons"):
        assert (tmp_path / f"here/{name}.png").read_bytes().startswith(b"\x89PNG")
    trials, summary = rows(tmp_path / "here/trials.csv"), rows(tmp_path / "here/summary.csv")
    assert len(trials) == len(summary) == 5 * 3

    # joblib would keep the work at home if the cluster had only one thread.
    private = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **private) as cluster:
        address = cluster.scheduler_address
        cli("pbemu", *small, "--quick", "--seeds", 1, "--dask", address, "-o", tmp_path / "there")
        assert cluster.scheduler.transition_counter > 0
    point = {"beacons": "15", "threshold_j": "0.25", "seed": "0"}.items()
    assert rows(tmp_path / "there/trials.csv") == [t for t in trials if point <= t.items()]


def test_a_bad_sweep_is_refused(tmp_path):
    assert "--beacons" in cli("pbemu", "study", "--beacons", "3,x", "-o", tmp_path, expect=2).stderr
