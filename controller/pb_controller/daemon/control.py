"""One spell in control of a site: announce, collect, run the core, command, record, repeat."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import structlog

from pb_controller.core.explain import Trouble
from pb_controller.core.inputs import Inputs
from pb_controller.core.slot import Outcome, adopt, run_slot
from pb_controller.core.state import State, initial_state
from pb_controller.daemon.beacons import BeaconDesk
from pb_controller.daemon.election import Rivals
from pb_controller.daemon.events import Events
from pb_controller.daemon.foreign import ForeignReports
from pb_controller.daemon.host import Host
from pb_controller.daemon.intake import Intake
from pb_controller.daemon.neighbours import Neighbours
from pb_controller.daemon.notary import Notary
from pb_controller.daemon.operator import Operator
from pb_controller.daemon.relays import RelayDesk
from pb_controller.daemon.selfcheck import SelfCheck
from pb_controller.daemon.timing import Airtime, Deadline
from pb_controller.ledger.authenticity import Authenticator
from pb_controller.ledger.keyring import Keyring, load_keyring
from pb_controller.model.site import Site
from pb_controller.model.waveform import Waveform
from pb_controller.monitor.observers import Observers
from pb_controller.store.recorder import Recorder
from pb_controller.store.records import SlotRecord
from pb_proto.errors import InputError
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import OFFLINE, ONLINE, Event, SlotStart, Summary
from pb_proto.mqtt.topics import Topics

_SOLVING_SHARE = 0.5  # of what the window leaves of a slot
# At high speeds a slot is shorter than the hiccups of an ordinary machine.
_LEAST_SOLVING_S, _LEAST_STALE_S = 0.25, 0.5
_CONFIRMATION_POLL_S = 0.02

log = structlog.get_logger()


class Control:
    def __init__(self, host: Host, term: int, last_slot: int) -> None:
        self._host, self.site = host, host.site
        settings, wake = self.site.settings, host.mailbox.post
        self._topics = topics = Topics(settings.name)
        will = (topics.controller_status, OFFLINE)
        self.link = link = Link(settings.mqtt, "controller", will, settings.real_slot_s / 4)
        self.events = Events(link, topics.event)
        self._intake = Intake(self.site, link, self.events.tell, wake)
        self._relays = RelayDesk(self.site, link, self._intake, self.events.tell)
        self._rivals = Rivals(link, topics, settings.real_slot_s, wake)
        self._rivals.own_term = self._term = term
        self.beacons = BeaconDesk(self.site, link, self._rivals.run, self.events.tell)
        self._neighbours = Neighbours(self.site, link, self.events.tell)
        self._selfcheck = SelfCheck(self.site, link, self.events.tell)
        self._operator = Operator(self, host.mailbox)
        self._observers = Observers(self.site, link, wake)
        self._foreign = ForeignReports(self.site, link, self._intake, self.events.tell)
        self._recorder = Recorder(settings.state_dir, self.events.tell)
        self._notary = Notary(self.site, link, self._recorder, self.events.tell, wake)
        self._airtime = Airtime()
        self._state = self._recover()
        self._use_keys(load_keyring(settings))
        # The slot after the last one recorded may have been announced as the process died.
        known_slot = max(self._state.slot, last_slot)
        self.slot = known_slot + (known_slot > 0)
        link.on_ready.append(lambda: wake(self._greet))

    def run(self) -> None:
        """Return when the process is to quit, or another controller has taken over."""
        self.link.start()
        try:
            due_at = time.monotonic()
            while self._wait(due_at):
                if self.link.ready.is_set():
                    self._run_slot()
                    slot_s, now = self.site.settings.real_slot_s, time.monotonic()
                    # Lost time is not made up with a run of short slots.
                    due_at = due_at + slot_s if now < due_at + 1.25 * slot_s else now
                else:
                    self._host.waiting(f"waiting for {self.link.address}: {self.link.problem}")
                    self._wait(time.monotonic() + 1, self.link.ready.is_set)
                    due_at = time.monotonic()
        finally:
            if not self._rivals.outranked:
                self._release(self.site)
                self._rivals.own_term = None
                self.link.publish(self._topics.controller_status, OFFLINE, retain=True)
            self.link.close()
            self._notary.file_signatures()
            self._recorder.close()

    def silence(self) -> None:
        self._airtime.silenced_at = min(self._airtime.silenced_at, time.monotonic())
        off = Waveform.steady(np.zeros(len(self.site.beacons)))
        self.beacons.command(self.site, self.slot, off, stop=True)

    def describe(self, node_id: str) -> bool:
        return self._observers.describe(node_id)

    def _run_slot(self) -> None:
        self._take_reload()
        settings, announced_at = self.site.settings, time.monotonic()
        slot_s, window = settings.real_slot_s, settings.control.window
        self.slot += 1
        self._intake.open_slot(self.site, self.slot)
        self._relays.open_slot(self.site)
        self.beacons.open_slot(self.site)
        start = SlotStart(slot=self.slot, run=self._rivals.run, term=self._term)
        self.link.publish(self._topics.slot, start.encode())

        # Once our own announcement is back, so is any rival's that came before it.
        in_control = self._wait(
            announced_at + window * slot_s,
            lambda: self._intake.complete and self._rivals.echoed_slot == self.slot,
        )
        closed_at = time.monotonic()
        frozen = closed_at - announced_at > max(slot_s, _LEAST_STALE_S)
        if frozen or not in_control or not self.link.ready.is_set():
            return

        relayed = self._relays.close_slot(self._state)
        reports, refused = self._intake.take(announced_at)
        inputs = Inputs(
            slot=self.slot,
            reports=reports,
            stopped=self._operator.holds.stopped,
            fixed_w=self._operator.fixed_w(self.slot),
            neighbour_w=self._neighbours.power_w(self.site),
            **self._airtime.until(announced_at, settings),
            **self.beacons.take(),
        )
        deadline = Deadline(
            closed_at + max(_SOLVING_SHARE * (1 - window) * slot_s, _LEAST_SOLVING_S),
            lambda: self._operator.stop_coming or self._host.mailbox.quitting,
            self._host.supervisor.feed,
        )
        outcome = run_slot(self.site, self._state, inputs, deadline)
        solve_s = time.monotonic() - closed_at
        if self._rivals.outranked or self._operator.stop_coming:
            return

        target_m = outcome.state.fleet.target_m
        self.beacons.command(outcome.site, self.slot, outcome.setpoints, inputs.stopped, target_m)
        self._neighbours.publish(outcome.site, outcome.setpoints.mean_w)
        self._airtime = Airtime(announced_at, time.monotonic())
        notes, self._operator.notes = self._operator.notes, []
        record = SlotRecord.of(self._state, inputs, outcome, deadline.turns, notes, relayed)
        self._notary.record(self.site, self._state, record)
        self.site, self._state = outcome.site, outcome.state
        if deadline.passed:
            reason = f"out of time; its safe answer may be {outcome.gap:.1%} from the best"
            self.events.tell(Event(kind="solver_overran", reason=reason))
        self._report(outcome, refused, solve_s)

    def _report(self, outcome: Outcome, refused: int, solve_s: float) -> None:
        verdict, trouble = outcome.seen.verdict, outcome.state.service.trouble
        rejected = int(np.count_nonzero(verdict))
        summary = Summary(
            slot=self.slot,
            total_power_w=float(outcome.setpoints.mean_w.sum()),
            min_energy_j=float(outcome.seen.energy_j.min()),
            reports_accepted=len(verdict) - rejected,
            reports_rejected=rejected + refused,
            devices_short=int(np.count_nonzero(outcome.shortfall_j)),
            solve_s=round(solve_s, 6),
            devices=len(trouble),
            devices_silent=int(np.count_nonzero(trouble & Trouble.SILENT.value)),
            devices_distrusted=int(np.count_nonzero(trouble & Trouble.DISTRUSTED.value)),
            beacons=len(self.site.beacons),
            beacons_down=int(outcome.state.fleet.down.sum()),
            stopped=int(self._operator.holds.stopped),
            optimality_gap=float(outcome.gap),
            slot_real_s=self.site.settings.real_slot_s,
            term=self._term,
        )
        self._selfcheck.slot_done(self.site, self._rivals.echoed_slot == self.slot, len(verdict))
        for event in outcome.events:
            self.events.tell(event)
        self.events.flush(self.slot)
        self.link.publish(self._topics.summary, summary.encode(), retain=True)
        self._foreign.slot_done(outcome.site)
        self._observers.slot_done(outcome, summary, self.events.counts.copy())
        self.events.counts.clear()
        self._host.slot_done(summary, reaching_beacons=not self._selfcheck.denied)

    def _wait(self, deadline: float, until: Callable[[], bool] = lambda: False) -> bool:
        """Serve operators meanwhile. False if this spell of control is over."""
        operator, host = self._operator, self._host

        def over() -> bool:
            return until() or self._rivals.outranked or host.mailbox.quitting

        while True:
            host.wait(deadline, lambda: over() or operator.awaits_beacons)
            if operator.awaits_beacons:
                host.wait(min(deadline, time.monotonic() + _CONFIRMATION_POLL_S), over)
                operator.answer_stops()
            if over() or time.monotonic() >= deadline:
                return not (self._rivals.outranked or host.mailbox.quitting)

    def _greet(self) -> None:
        """After each connection, since the broker may have lost all that it retained."""
        if not self._rivals.outranked:
            self.link.publish(self._topics.controller_status, ONLINE, retain=True)
            self._operator.publish_flag()
            self._observers.connected()

    def _recover(self) -> State:
        found = self._recorder.recover(self._host.supervisor.feed)
        if found is None:
            return initial_state(self.site)
        # Only the wall clock knows how long we were away. If it lies, a few reports are refused.
        announced_at = time.monotonic() - max(time.time() - found.unix_s, 0.0)
        self._airtime = Airtime(announced_at, announced_at)
        self.site, state = adopt(self.site, found.site, found.state)
        self._relays.resume(found.site, found.record.relayed.suspicion)
        log.info("state recovered", slot=state.slot)
        return state

    def _use_keys(self, keyring: Keyring) -> None:
        authenticator = Authenticator(self.site, keyring.devices, self._state)
        self._intake.authenticator = authenticator if keyring.devices else None
        self._relays.adopt(self.site, authenticator)
        self._notary.adopt(self.site, keyring)

    def _take_reload(self) -> None:
        if (refusal := self._host.take_reload_error()) is not None:
            self.events.announce(Event(kind="reload_failed", reason=refusal), self.slot)
        if (site := self._host.take_reload()) is None:
            return
        try:
            keyring = load_keyring(site.settings)
        except InputError as error:
            reason = f"{error}; the old configuration goes on"
            self.events.announce(Event(kind="reload_failed", reason=reason), self.slot)
            return
        old = self.site
        removed = [
            row for name, row in old.beacons.row_of.items() if name not in site.beacons.row_of
        ]
        self._release(replace(old, beacons=old.beacons.take(np.array(removed, dtype=np.int64))))
        self.site, self._state = adopt(site, old, self._state)
        self._use_keys(keyring)
        self._recorder.start_afresh()
        self._operator.notes.append({"action": "reload"})
        reason = f"now {len(site.devices)} devices and {len(site.beacons)} beacons"
        self.events.announce(Event(kind="reloaded", reason=reason), self.slot)

    def _release(self, site: Site) -> None:
        """Send the beacons of `site` to their failsafe power, or keep them at zero in a stop."""
        stopped = self._operator.holds.stopped
        failsafe = Waveform.steady(site.beacons.failsafe_w * (not stopped))
        self.beacons.command(site, self.slot, failsafe, stopped)
