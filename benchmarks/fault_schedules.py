"""Runs many seeded fault schedules through the daemon's state machine. Exits 1 on any violation."""

import argparse
import os
import sys
import time
from multiprocessing import Pool
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.faultsim.oracle import Violation
from support.faultsim.schedule import run_schedule


def judge(seed):
    """The violation or None, the instants judged, and whether a limit was all but reached."""
    try:
        oracle = run_schedule(seed)
    except Violation as violation:
        return str(violation), 0, False
    return None, oracle.checks, oracle.worst_share > 0.99


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--schedules", type=int, default=100_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.schedules)
    violations = instants = at_limit = 0
    started_at = time.monotonic()
    with Pool(options.jobs) as pool:
        for done, (violation, checks, reached) in enumerate(pool.imap(judge, seeds, 50), 1):
            if violation:
                print(violation, flush=True)
            violations += bool(violation)
            instants += checks
            at_limit += reached
            if done % 5000 == 0 or done == len(seeds):
                print(
                    f"{done:,} schedules in {time.monotonic() - started_at:.0f} s: {violations} "
                    f"violations at {instants:,} instants; {at_limit:,} came within 1% of a limit",
                    flush=True,
                )
    sys.exit(violations > 0)


if __name__ == "__main__":
    main()
