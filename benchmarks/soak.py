"""A long run of the real daemon, broker and emulated nodes, with random faults.

python benchmarks/soak.py                 # 50,000 slots of 20 ms
python benchmarks/soak.py --slots 5000 --seed 1

The controller is killed only in the first fifth, so that one process lives long enough to show a
leak. Exits with 1 if an invariant breaks, memory grows, or the state folder outgrows its limit.
"""

import argparse
import random
import signal
import statistics
import sys
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.invariants import assert_safe
from support.payloads import MALFORMED
from support.rig import Rig
from support.sites import make_site, reference_layout_m

JOURNAL_MB, DISK_SLACK_MB, GROWTH_MB = 4.0, 5.0, 5.0  # the slack is SQLite's write-ahead log
SLOTS_BETWEEN_FAULTS = 300


class Soak(Rig):
    def begin(self, slot_s, seed):
        self.chance = random.Random(seed)
        site = make_site(
            reference_layout_m(seed)[:8] / 6,
            [(1.2, 1.2), (3.8, 1.2)],
            speed=120 / slot_s,
            control={"budget_w": 4.0},
            exposure={"limit": 1.0, "points": [[1.2, 2.0, 0.0]]},
            device={"active_w": 4e-4},
            journal={"max_mb": JOURNAL_MB},
        )
        self.start_broker()
        self.write(site)
        own = [f"pb/lab/{topic}" for topic in ("summary", "beacon/+/set", "beacon/+/state")]
        self.watcher = self.watch([*own, "pb/lab/beacon/+/status", "pbemu/lab/air/+"]).ready()
        self.controller()
        self.beacons()
        self.devices()
        self.recover()

    def devices(self):
        super().devices("--gateway", "hall")

    def recover(self):
        self.watcher.next("summary", lambda s: s["reports_accepted"] and not s["beacons_down"])
        self.watcher.next("beacon/b1/state", lambda state: not state.get("failsafe"))

    def check(self):
        """Judge and forget what was seen. Return how many slots were completed in it."""
        self.children.check()
        seen = self.watcher.seen[:]
        del self.watcher.seen[: len(seen)]
        assert_safe(self.site, seen)
        return len({payload["slot"] for topic, payload in seen if topic == "summary"})

    def faults(self, may_kill_controller):
        """Each returns once the repair has been made."""
        killable = ["beacons", "devices"] + ["controller"] * may_kill_controller
        return {
            **{f"{name} killed": lambda n=name: self._killed(n) for name in killable},
            **{f"{n} frozen": lambda n=n: self._frozen(n) for n in ("controller", "beacons")},
            "broker frozen": lambda: self._frozen(f"broker-{self.port}"),
            "broker killed": self._broker_killed,
            "flood": self._flood,
            "reload": lambda: self.signal("controller", signal.SIGHUP),
            "bad reload": self._bad_reload,
            "second controller": self._second_controller,
        }

    def _outage(self):
        time.sleep(self.chance.uniform(0.01, 0.5))

    def _killed(self, name):
        self.kill(name)
        self._outage()
        getattr(self, name)()

    def _frozen(self, name):
        self.signal(name, signal.SIGSTOP)
        self._outage()
        self.signal(name, signal.SIGCONT)

    def _broker_killed(self):
        self.kill_broker()
        self._outage()
        self.start_broker()

    def _flood(self):
        for _ in range(2000):
            sender = self.chance.choice(["d0", f"stranger{self.chance.getrandbits(40)}"])
            payload = self.chance.choice(MALFORMED)[:5000]
            self.watcher.client.publish(f"pb/lab/device/{sender}/battery", payload)

    def _bad_reload(self):
        table, logged = self.site_dir / "devices.csv", len(self.log())
        good = table.read_bytes()
        table.write_text("id,x,y\nd0,here,there\n")
        self.signal("controller", signal.SIGHUP)
        self.logged("reload refused", since=logged)
        table.write_bytes(good)

    def _second_controller(self):
        self.children.log_file("second").unlink(missing_ok=True)
        self.controller("--state-dir", self.folder / "second", name="second")
        self.logged("another controller", "second")
        self.kill("second")

    def sizes_mb(self):
        disk = 0
        for file in self.site.settings.state_dir.iterdir():
            with suppress(FileNotFoundError):
                disk += file.stat().st_size
        process = psutil.Process(self.children.running["controller"].pid)
        return process.memory_info().rss / 1e6, disk / 1e6, process.num_fds()


def run(soak, slots):
    done, samples, recovery_s = 0, [], defaultdict(list)
    print(f"{'slots':>7} {'rss_mb':>7} {'disk_mb':>7} {'files':>5}")
    while done < slots:
        name, fault = soak.chance.choice(list(soak.faults(done < slots / 5).items()))
        fault()
        repaired_at = time.monotonic()
        soak.recover()
        recovery_s[name].append(time.monotonic() - repaired_at)
        until = soak.watcher.next("summary")["slot"] + SLOTS_BETWEEN_FAULTS
        soak.watcher.next("summary", lambda summary, until=until: summary["slot"] >= until)
        before, done = done, done + soak.check()
        samples.append((done, *soak.sizes_mb()))
        if done * 10 // slots > before * 10 // slots:
            print("{:7} {:7.1f} {:7.1f} {:5}".format(*samples[-1]), flush=True)
    return samples, recovery_s


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--slots", type=int, default=50_000)
    parser.add_argument("--slot-ms", type=float, default=20)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with TemporaryDirectory() as folder:
        soak = Soak(Path(folder))
        with soak.children:
            try:
                soak.begin(options.slot_ms / 1000, options.seed)
                samples, recovery_s = run(soak, options.slots)
                assert "Traceback" not in soak.log()
            except BaseException:
                soak.close()  # prints the logs
                raise

    print(f"\n{'fault':18} {'times':>5} {'median_s':>8} {'worst_s':>8}  (from repair to control)")
    for name, times_s in sorted(recovery_s.items()):
        print(f"{name:18} {len(times_s):5} {statistics.median(times_s):8.2f} {max(times_s):8.2f}")
    settled_mb = [rss_mb for done, rss_mb, *_ in samples if done > 0.4 * options.slots]
    growth_mb, disk_mb = max(settled_mb) - settled_mb[0], max(sample[2] for sample in samples)
    print(
        f"\n{samples[-1][0]} slots, {len(samples)} faults, no invariant broken. Over the last 60% "
        f"memory grew {growth_mb:.1f} MB, to {max(settled_mb):.1f} MB. "
        f"The state folder peaked at {disk_mb:.1f} MB, with journal.max_mb = {JOURNAL_MB:g}."
    )
    return int(growth_mb > GROWTH_MB or disk_mb > JOURNAL_MB + DISK_SLACK_MB)


if __name__ == "__main__":
    sys.exit(main())
