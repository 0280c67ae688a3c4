"""`pbctl try`: one beacon's driver, step by step and at low power, with no controller or agent.

The power comes from `safety/`, beside the most that the other beacons may be radiating. The timer
is never renewed here, which shows whether the equipment keeps a lease by itself.
"""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress

import numpy as np

from pb_controller.agent.drivers import TIMER_STEP_S, DriverError, keeps_lease
from pb_controller.agent.equipment import make_driver, make_schedule, refusals
from pb_controller.model.site import Site
from pb_controller.model.waveform import Levels, Waveform
from pb_controller.monitor.listening import listen
from pb_controller.safety.limits import Limits, OnAir
from pb_controller.store.holds import load_holds
from pb_proto.errors import InputError, RunError
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import Setpoint, Status, StopFlag
from pb_proto.mqtt.topics import Topics

LEASE_S = 2.0
_LOW_SHARE = 0.01  # of the beacon's highest power
_TIMER_GRACE_S = 1.5  # for timers that count whole seconds, and the network's delay
_POLL_S = 0.1
_CHECK_EVERY_S = 0.01
_SLACK = 1e-6


class Trial:
    def __init__(self, site: Site, row: int, say: Callable[[str], object]) -> None:
        if causes := list(refusals(site, [row])):
            raise InputError("\n".join(causes))
        self._site = site
        self._row = row
        self._say = say
        self._schedule = make_schedule(site, [row])
        self._port = self._schedule.ports[0]
        self._stopped = False
        self._online: dict[str | None, bool] = {}  # by beacon id; None is the controller
        self._tags: set[str] = set()
        self._switching_off = False
        self._link = Link(site.settings.mqtt, "try", retry_s=0.25)
        self._listen(Topics(site.settings.name))
        self._driver = make_driver(
            site, [row], self._link, lambda epc, _: self._tags.add(epc), self._check_allowed
        )

    def run(self, power_w: float | None, timeout_s: float) -> None:
        """Raises RunError at the first step that fails, after switching off."""
        with closing(self._link):
            self._link.start()
            if not self._link.ready.wait(timeout_s):
                raise RunError(
                    f"no connection to the broker at {self._link.address}: {self._link.problem}. "
                    "Without it a stop would go unheard, so nothing was switched on"
                )
            self._check_allowed()
            try:
                self._steps(power_w)
            except RunError:
                raise
            except Exception as error:
                cause = error if isinstance(error, DriverError) else repr(error)
                raise RunError(f"{self._port.id}: {cause}") from None
            finally:
                self._switching_off = True
                with suppress(Exception):
                    self._driver.switch_off()
                with suppress(Exception):
                    self._driver.close()

    def _steps(self, power_w: float | None) -> None:
        levels_w = self._driver.connect()
        self._schedule.levels_w = None if levels_w is None else sorted(levels_w)
        self._switch_off()
        self._say(f"connect    {self._site.beacons.address[self._row]} answers, and is off")
        self._say(f"levels     {self._described_levels()}")
        output_w, lease_s = self._permitted(power_w)

        began_at = self._switch_on(output_w, lease_s)
        self._say(f"on         {output_w * self._port.gain:.4g} W, for {lease_s:g} s")
        self._say(f"read back  {self._read_back_w(output_w):.4g} W")
        self._say(f"lease      {self._await_timer(began_at, lease_s)}")
        self._switch_off()

        if self._port.min_off_s:
            self._say(f"rest       {self._port.min_off_s:.3g} s, its min_off_s")
        self._wait(self._port.min_off_s)
        began_at = self._switch_on(output_w, lease_s)
        self._read_back_w(output_w)
        self._switch_off()
        self._wait(began_at + lease_s + _POLL_S - time.monotonic())
        if self._driver.read_w() > 0:
            raise DriverError("it came on again by itself when its timer ran out")
        self._say("off        switched on once more and then off; it stayed off")
        if self._tags:
            self._say(f"tags       {len(self._tags)} read: {', '.join(sorted(self._tags)[:20])}")

    def _permitted(self, power_w: float | None) -> tuple[float, float]:
        """The level at the equipment's output, and for how long."""
        site = self._site
        beacons = site.beacons
        only = np.arange(len(beacons)) == self._row
        if power_w is None:
            lowest_w = min(self._schedule.levels_w or [0.0]) * self._port.gain
            low_w = np.maximum(beacons.max_power_w * _LOW_SHARE, lowest_w)
            power_w = float(Levels.of(beacons).above_w(low_w)[self._row])
        # Only equipment that no agent drives is known to be off.
        unknown = (beacons.driver == "") | [self._online.get(name, False) for name in beacons.ids]
        others = OnAir.after(Waveform.steady(beacons.max_power_w * unknown))
        permitted = Limits.of(site).permit(Waveform.steady(only * power_w), others)
        level_w = float(permitted.level_w[self._row])
        # A duty below 1 comes from a budget or a rule, and there are two pulses.
        lease_s = min(LEASE_S, permitted.duty[self._row] * site.settings.control.slot_s / 2)
        self._schedule.renew(self._port, Setpoint(slot=0, power_w=level_w, valid_s=lease_s), 0.0)
        output_w = self._schedule.output_w(self._port)
        if output_w == 0 or lease_s < TIMER_STEP_S:
            beside = ", beside other beacons that may be at full power" * bool(unknown.any())
            raise RunError(
                f"{self._port.id} has no level up to {power_w:.4g} W that the site's limits allow "
                f"with every area occupied{beside}; nothing was switched on"
            )
        return output_w, lease_s

    def _switch_on(self, output_w: float, lease_s: float) -> float:
        self._check_allowed()
        began_at = time.monotonic()
        self._driver.switch_on(self._port.number, output_w, lease_s)
        return began_at

    def _switch_off(self) -> None:
        self._switching_off = True
        self._driver.switch_off()
        if self._driver.read_w() > 0:
            raise DriverError("it does not switch off; cut its power")
        self._switching_off = False

    def _read_back_w(self, output_w: float) -> float:
        gain = self._port.gain
        found_w = self._driver.read_w()
        if not 0 < found_w <= output_w * (1 + _SLACK):
            hint = "; it may not go that low: try a higher --power" * (found_w == 0)
            raise DriverError(
                f"it was set to {output_w * gain:.4g} W, "
                f"and reads back {found_w * gain:.4g} W{hint}"
            )
        return found_w * gain

    def _await_timer(self, began_at: float, lease_s: float) -> str:
        if not keeps_lease(type(self._driver)):
            self._wait(began_at + lease_s - time.monotonic())
            return "it has no timer, so only the agent ends a lease (software_lease)"
        while self._driver.read_w() > 0:
            if time.monotonic() > began_at + lease_s + _TIMER_GRACE_S:
                if self._site.beacons.software_lease[self._row]:
                    return "its timer does not work, so only the agent ends one (software_lease)"
                raise DriverError("its timer did not end the lease")
            self._wait(_POLL_S)
        return f"its own timer ended it, seen after {time.monotonic() - began_at:.1f} s"

    def _wait(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        while time.monotonic() < until:
            self._check_allowed()
            time.sleep(_CHECK_EVERY_S)

    def _check_allowed(self) -> None:
        if self._switching_off:
            return
        if self._stopped or _stop_is_saved(self._site):
            raise RunError("the site is stopped; only `pbctl resume` ends that")
        if not self._link.ready.is_set():
            raise RunError("the connection to the broker was lost, so a stop would go unheard")
        if self._online.get(None):
            raise RunError("a controller is running this site; end it, or use `pbctl override`")
        if self._online.get(self._port.id):
            raise RunError(f"an agent is driving {self._port.id}; end it first")

    def _listen(self, topics: Topics) -> None:
        def on_stop_flag(flag: StopFlag, _retained: bool) -> None:
            self._stopped |= flag.stopped

        def watch(topic: str, name: str | None) -> None:
            def on_status(status: Status, _retained: bool) -> None:
                self._online[name] = status.state == "online"

            listen(self._link, topic, Status, on_status)

        listen(self._link, topics.stop, StopFlag, on_stop_flag)
        watch(topics.controller_status, None)
        for row in np.flatnonzero(self._site.beacons.driver != ""):
            watch(topics.beacon_status(self._site.beacons.ids[row]), self._site.beacons.ids[row])

    def _described_levels(self) -> str:
        if self._schedule.levels_w is None:
            return "any, as far as the driver knows"
        levels_w = [level_w * self._port.gain for level_w in self._schedule.levels_w]
        if len(levels_w) == 1:
            return f"off, or {levels_w[0]:.4g} W"
        max_w = self._site.beacons.max_power_w[self._row] * (1 + _SLACK)
        usable_w = [level_w for level_w in levels_w if 0 < level_w <= max_w] or levels_w
        span = f"{len(levels_w)}, from {levels_w[0]:.4g} to {levels_w[-1]:.4g} W"
        return f"{span}. To plan with them: {level_settings(usable_w)}"


def level_settings(levels_w: Sequence[float]) -> str:
    """Beacon keys that state these rising levels, such that each rounds down to itself."""
    steps_db = np.diff(10 * np.log10(levels_w))
    top = f"max_power_w = {_rounded_up(levels_w[-1])}"
    if len(steps_db) > 1 and np.ptp(steps_db) < _SLACK:
        lowest_w = levels_w[0] * (1 - 1e-3)  # so that four digits cannot pass the lowest level
        return f"{top}, min_power_w = {lowest_w:.4g}, step_db = {steps_db[0]:.4g}"
    return f'{top}, levels_w = "{" ".join(map(_rounded_up, levels_w))}"'


def _rounded_up(value: float) -> str:
    """To six significant digits."""
    step = 10.0 ** (math.floor(math.log10(value)) - 5)
    return f"{math.ceil(value / step - 1e-6) * step:.6g}"


def _stop_is_saved(site: Site) -> bool:
    try:
        return load_holds(site.settings.state_dir).stopped
    except (OSError, ValueError) as error:
        raise RunError(f"cannot tell whether the site is stopped: {error}") from None
