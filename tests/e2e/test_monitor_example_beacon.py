"""examples/beacon.py on a real broker. Its lease rules are in tests/safety/test_lease.py."""

import signal
import sys

from support.rig import eventually
from support.sites import ROOT, make_site

PATH = ROOT / "examples" / "beacon.py"


def test_as_a_process(rig):
    seen = rig.up(make_site([[0, 1]], [[0, 0]]))

    def answer(topic, payload):
        mark = seen.mark()
        seen.send(topic, payload)
        return seen.next("beacon/b0/state", since=mark)["power_w"]

    def lease(slot, power_w, valid_s=999):
        return answer("beacon/b0/set", {"slot": slot, "power_w": power_w, "valid_s": valid_s})

    seen.send("beacon/b0/set", {"slot": 1, "power_w": 3, "valid_s": 999}, retain=True)
    limits = ["--max-power-w", "4", "--failsafe-w", "0.5", "--port", str(rig.port)]
    rig.children.start("beacon", [sys.executable, PATH, "lab", "b0", *limits])
    seen.next("beacon/b0/status", lambda status: status["state"] == "online", since=0)
    for bad in ("", "[]", "3", '{"slot":2,"power_w":NaN,"valid_s":9}', '{"slot":2,"power_w":3}'):
        seen.send("beacon/b0/set", bad)
    assert lease(2, 9) == 4
    assert answer("controller/stop", {"stopped": True}) == 0
    assert lease(3, 2, valid_s=2) == 2
    rig.kill_broker()
    eventually(lambda: "0.5 W" in rig.log("beacon"), "the failsafe, with no broker")
    rig.kill("beacon", signal.SIGTERM)
    powers = [line for line in rig.log("beacon").splitlines() if line.endswith(" W")]
    assert powers[0] == powers[-1] == "0 W"
    assert "3 W" not in powers
