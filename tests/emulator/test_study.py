import csv

import pytest
from distributed import LocalCluster

from pb_emulator.commands import study
from pb_emulator.intervals import mean_and_interval
from pb_proto.errors import InputError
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
    with pytest.raises(InputError, match="--beacons 3,x"):
        study.command(tmp_path, beacons="3,x")


@pytest.mark.slow
def test_a_users_policy_runs_beside_ours_and_its_failures_are_counted(tmp_path, capsys):
    (tmp_path / "devices.csv").write_text("id,x,y\na,0,0\nb,4,1\nc,2,6\nd,9,9\n")
    (tmp_path / "mine.py").write_text("def f(view): return [1 / (view.slot > 1)] * 15")
    name = f"{tmp_path / 'mine.py'}:f"
    small = {"seeds": 1, "quick": True, "slots": 4, "jobs": 1}
    study.command(tmp_path, devices=tmp_path / "devices.csv", policy=[name], **small)
    [trial] = [trial for trial in rows(tmp_path / "trials.csv") if trial["policy"] == name]
    assert (trial["power_w"], trial["policy_failures"]) == ("15.0", "1")
    shown = capsys.readouterr()
    assert f"optimized + {name}" in shown.out and "failed in 1 slots" in shown.err
