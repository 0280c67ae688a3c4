"""The thread that keeps one transmitter doing what its schedule says, and reports what it did.

Each transmitter has its own, so slow or dead equipment delays no other. It goes round one loop:

    connect, switch off -> online: apply the schedule, read back, report, wait
    any failure         -> try to switch off, offline, pause, connect again

The equipment's timer is armed for at most `TIMER_S`, never past the lease, and renewed while the
lease lasts. So the transmitter falls silent by itself soon after the agent, or the way to it, dies.
"""

import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

import structlog

from pb_controller.agent.drivers import TIMER_STEP_S, Driver, DriverError, Superseded, keeps_lease
from pb_controller.agent.schedule import Order, Port, Schedule
from pb_proto.lease import Answer
from pb_proto.mqtt.messages import BeaconState, Setpoint

# Short enough to bound a lost stop. Being the same at most renewals, it spares a plug's flash.
TIMER_S = 10.0
POLL_S = TIMER_S / 2  # how often the timer is renewed, and the equipment is read back
RETRY_S = 2.0
_READING_SLACK = 1e-6  # for rounding error in a level that was read back, as a share

log = structlog.get_logger()


class Reporter(Protocol):
    def state(self, beacon_id: str, state: BeaconState) -> None: ...
    def status(self, beacon_id: str, online: bool) -> None: ...


class Transmitter:
    def __init__(
        self,
        schedule: Schedule,
        make_driver: Callable[[Callable[[], None]], Driver],
        reporter: Reporter,
    ) -> None:
        """`make_driver` is given the driver's `check_wanted`."""
        self.ports = schedule.ports
        self.online = False
        self.problem: str | None = None
        self.alive_at = time.monotonic()  # when the thread last came round its loop
        self._reporter = reporter
        self._driver = make_driver(self._check_wanted)
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._woken = threading.Event()
        # Shared with the threads that bring messages, under the lock.
        self._lock = threading.Lock()
        self._schedule = schedule
        self._owed: set[Port] = set()  # a state must be published, even if it is unchanged
        self._closing = False
        # The thread's own.
        self._on: Order | None = None
        self._applying: Order | None = None
        self._touched_at = -math.inf
        self._timer_ends_at = -math.inf
        self._read_back_w: dict[Port, tuple[float, float]] = {}  # asked and found
        self._unconfirmed: tuple[Port, float] | None = None  # may be on, with no timer to end it
        self._published: dict[Port, BeaconState] = {}

    def start(self) -> None:
        self._thread.start()

    def obey(self, port: Port, setpoint: Setpoint) -> None:
        with self._lock:
            answer = self._schedule.renew(port, setpoint, time.monotonic())
            if answer is not Answer.STALE:
                self._owed.add(port)
        if answer is not Answer.TAKEN:
            log.warning("setpoint ignored", id=port.id, cause=answer.value)
        self._woken.set()

    def stop(self, port: Port) -> None:
        with self._lock:
            port.lease.stop()
            self._owed.add(port)
        self._woken.set()

    def close(self) -> None:
        """Switch off and end the thread; `join` waits for that."""
        with self._lock:
            self._closing = True
            for port in self.ports:
                port.lease.stop()
        self._woken.set()

    def join(self, timeout_s: float) -> bool:
        """True if it has ended with the equipment known to be off."""
        self._thread.join(timeout_s)
        return not self._thread.is_alive() and self.problem is None

    def _run(self) -> None:
        last_try = False
        while not last_try:
            last_try = self._closing
            self._woken.clear()
            self.alive_at = time.monotonic()
            try:
                self._connect()
                while self._step():
                    self.alive_at = time.monotonic()
                last_try = True
            except Exception as error:
                self._fail(error)
            self._set_online(False)
            with suppress(Exception):
                self._driver.close()
            if not (last_try or self._closing):
                self._woken.wait(RETRY_S)

    def _connect(self) -> None:
        levels_w = self._driver.connect()
        with self._lock:
            self._schedule.levels_w = None if levels_w is None else sorted(levels_w)
        self._switch_off()
        self.problem = None
        log.info("equipment ready", id=self.ports[0].id)
        self._set_online(True)

    def _step(self) -> bool:
        """Apply the schedule, report, and wait for its next change. False once it is closed."""
        self._woken.clear()
        with self._lock:
            order = self._order()
            closing = self._closing
            owed = self._owed.copy()
            self._owed.clear()
            # Taken with the order: a setpoint that comes meanwhile must not be acknowledged yet.
            states = {port: self._schedule.state(port) for port in self.ports}
        try:
            due_at = self._apply(order, read_back=bool(owed))
        except Exception as error:
            with self._lock:
                self._owed |= owed
            if isinstance(error, Superseded):
                return True
            raise
        for port, state in states.items():
            asked_w, found_w = self._read_back_w.get(port, (0.0, 0.0))
            if math.isclose(asked_w, state.power_w, rel_tol=_READING_SLACK):
                state = state.model_copy(update={"power_w": min(found_w, state.power_w)})
            if port in owed or state != self._published.setdefault(port, state):
                self._published[port] = state
                self._reporter.state(port.id, state)
        if not closing:
            self._woken.wait(min(due_at, order.until) - time.monotonic())
        return not closing

    def _order(self) -> Order:
        now = time.monotonic()
        for port in self.ports:
            if port.lease.expire(now):
                log.info("lease ended", id=port.id, power_w=port.lease.power_w)
                self._owed.add(port)
        return self._schedule.order(now)

    def _apply(self, order: Order, read_back: bool) -> float:
        """Return when the equipment next needs attention."""
        now = time.monotonic()
        # Timers round down, so one step more lets the agent end a pulse on time.
        limit = min(order.until + TIMER_STEP_S, order.lease_ends_at)
        if order.port is None:
            if self._on is not None:
                self._switch_off()
            elif read_back or now >= self._touched_at + POLL_S:
                self._check_off()
        elif not _same(order, self._on) or read_back or now >= self._renew_at(limit):
            if limit - now < TIMER_STEP_S:
                self._switch_off()
                return order.until
            self._switch_on(order, order.port, min(limit - now, TIMER_S))
        return self._touched_at + POLL_S if order.port is None else self._renew_at(limit)

    def _renew_at(self, limit: float) -> float:
        if abs(self._timer_ends_at - limit) <= TIMER_STEP_S:
            return math.inf
        # The last renewal is timed so that a whole `TIMER_S` ends just before the limit.
        return min(self._touched_at + POLL_S, limit - TIMER_S - TIMER_STEP_S / 2)

    def _switch_on(self, order: Order, port: Port, for_s: float) -> None:
        asked_w = order.output_w * port.gain
        if not keeps_lease(type(self._driver)):
            self._unconfirmed = port, max(asked_w, (self._unconfirmed or (port, 0.0))[1])
        self._note_switched(order)
        self._timer_ends_at = -math.inf  # until it is confirmed
        began_at = time.monotonic()
        self._applying = order
        try:
            self._driver.switch_on(port.number, order.output_w, for_s)
            found_w = self._read_w() * port.gain
        finally:
            self._applying = None
        self._touched_at = began_at
        self._timer_ends_at = began_at + for_s
        if found_w > asked_w * (1 + _READING_SLACK):
            self._unconfirmed = port, found_w
            self._report_unconfirmed()
            raise DriverError(f"it was set to {asked_w:.4g} W, and reads back {found_w:.4g} W")
        # After a very short pulse, "off" only means that the timer has run out already.
        if found_w > 0 or time.monotonic() < self._timer_ends_at - TIMER_STEP_S:
            self._read_back_w[port] = asked_w, found_w

    def _switch_off(self) -> None:
        port = self._on.port if self._on and self._on.port else self.ports[0]
        self._driver.switch_off()
        self._note_switched(None)
        self._touched_at = time.monotonic()
        if (found_w := self._read_w() * port.gain) > 0:
            self._unconfirmed = port, found_w
            raise DriverError(f"it does not switch off: it reads back {found_w:.4g} W")
        self._unconfirmed = None

    def _check_off(self) -> None:
        """A button, a timer or another program may have switched it on."""
        self._touched_at = time.monotonic()
        if self._read_w() > 0:
            log.warning("something else switched it on; switching off", id=self.ports[0].id)
            self._switch_off()

    def _read_w(self) -> float:
        found_w = float(self._driver.read_w())
        if not 0 <= found_w < 1e6:
            raise DriverError(f"it reads back {found_w} W")
        return found_w

    def _note_switched(self, order: Order | None) -> None:
        self._on = order
        with self._lock:
            self._schedule.switched(order.port if order else None, time.monotonic())

    def _check_wanted(self) -> None:
        if self._applying is not None:
            with self._lock:
                if not _same(self._order(), self._applying):
                    raise Superseded

    def _fail(self, error: Exception) -> None:
        problem = str(error) if isinstance(error, DriverError) else repr(error)
        if problem != self.problem:
            log.error("equipment failed", id=self.ports[0].id, cause=problem)
        self.problem = problem
        if self._on is not None:
            with suppress(Exception):
                self._switch_off()
        self._set_online(False, always=True)
        self._report_unconfirmed()

    def _report_unconfirmed(self) -> None:
        """The controller would take it for silent once its lease has ended."""
        if self._unconfirmed is not None:
            port, level_w = self._unconfirmed
            with self._lock:
                state = port.lease.state(level_w).model_copy(update={"duty": None})
            self._published[port] = state
            self._reporter.state(port.id, state)

    def _set_online(self, online: bool, always: bool = False) -> None:
        if always or online != self.online:
            self.online = online
            for port in self.ports:
                self._reporter.status(port.id, online)


def _same(order: Order, other: Order | None) -> bool:
    return other is not None and (order.port, order.output_w) == (other.port, other.output_w)
