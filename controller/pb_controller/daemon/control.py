"""One spell in control of a site: the steps of a slot, and what happens between them.

    open_slot      announce it, and probe beacons of which nothing is known
    close_window   freeze what has come in, and hand it to the core
    finish_slot    pass the core's powers through the guard, then record and report

`Machine` decides when each is due. Every setpoint comes from the `Guard`.
"""

import math
from dataclasses import replace

from pb_controller.core.inputs import Inputs
from pb_controller.core.slot import adopt
from pb_controller.core.state import initial_state
from pb_controller.daemon import interface as io
from pb_controller.daemon.airtime import Airtime
from pb_controller.daemon.beacons import BeaconReports
from pb_controller.daemon.commander import Commander
from pb_controller.daemon.countersigning import Countersigning
from pb_controller.daemon.election import Election
from pb_controller.daemon.events import Events
from pb_controller.daemon.foreign import ForeignReports
from pb_controller.daemon.intake import Intake
from pb_controller.daemon.neighbours import Neighbours
from pb_controller.daemon.outbox import Outbox
from pb_controller.daemon.relays import Relays
from pb_controller.daemon.requests import STOPPED_DETAIL, Requests
from pb_controller.daemon.selfcheck import SelfCheck
from pb_controller.daemon.stop import StopKeeper
from pb_controller.daemon.summary import log_slot, status_line, summarize
from pb_controller.ledger.authenticity import Authenticator
from pb_controller.ledger.keyring import Keyring
from pb_controller.model.site import Site
from pb_controller.safety.guard import Guard
from pb_controller.store.records import Relayed, SlotRecord
from pb_proto.mqtt.messages import OFFLINE, ONLINE, BeaconState, Event, SlotStart, Summary
from pb_proto.mqtt.topics import Topics

_SOLVING_SHARE = 0.5  # of what the window leaves of a slot; the rest is for publishing
# Where slots are very short, these keep an ordinary machine's pauses from costing one.
_LEAST_SOLVING_S = 0.25
_LEAST_ROUND_TRIP_S = 0.5
_CATCH_UP_SLOTS = 0.25  # a slot later than this moves the schedule, so no short slots follow


class Control:
    # Set from the journal, by `_recover`:
    slot: int  # the newest that was announced
    guard: Guard
    commander: Commander

    def __init__(
        self,
        out: Outbox,
        election: Election,
        stop: StopKeeper,
        site: Site,
        keyring: Keyring,
        recovered: io.StateRecovered,
    ) -> None:
        self._out = out
        self._election = election
        self._stop = stop
        self._topics = Topics(site.settings.name)
        self.site = site
        self.status = "in control; no slot has completed yet"
        self.due_at = math.inf  # of the next slot
        self.completed_at = -math.inf  # of the last slot that reached the beacons
        self.interrupted = False  # the slot in progress is to be dropped
        self.reloaded: io.SiteRead | None = None  # it applies from the next slot
        self.job: io.Solve | None = None
        self._announced_at = -math.inf
        self._window_ends_at = -math.inf
        self._closed_at = -math.inf
        self._probed: set[str] = set()  # in this slot, and yet to answer
        self._changed_site = True  # since the last slot that was recorded
        self._relayed = Relayed()
        self._refused = 0

        self.events = Events(out, self._topics.event)
        tell = self.events.tell
        self._intake = Intake(site, out, tell)
        self._relays = Relays(site, out, self._intake, tell)
        self._beacons = BeaconReports(site, out, tell, self._on_beacon_state)
        election.lead(self._assume_worst)
        stop.lead(election.run, self._on_stop)
        self._recover(recovered)
        self._requests = Requests(out, self.guard, stop, self._beacons, self.events)
        self._neighbours = Neighbours(site, out, tell)
        self._selfcheck = SelfCheck(site, out, tell)
        self._countersigning = Countersigning(site, out, tell)
        self._foreign = ForeignReports(site, out, self._intake, tell)
        self._use_keys(keyring)

    # The connection

    def connected(self) -> None:
        """The broker may have lost all that it retained, and another may have led meanwhile."""
        self._out.publish(self._topics.controller_status, ONLINE, retain=True)
        self._stop.connected(self._election.run)
        self._assume_worst()
        if self._stop.holds.stopped:
            self.commander.send(self.guard.stop(self._out.now))
            self.events.tell(Event(kind="stopped", reason=f"{self._stop.reason}: {STOPPED_DETAIL}"))
        self.due_at = self._out.now

    def disconnected(self) -> None:
        self.guard.presence.forget()
        self.guard.suspend()

    def lose_track(self) -> None:
        """After a freeze: what we knew of beacons and sensors may be out of date."""
        self.guard.presence.forget()
        self._assume_worst()

    def resign(self) -> None:
        self.commander.send(self.guard.release(self._out.now))
        self._out.publish(self._topics.controller_status, OFFLINE, retain=True)
        self._countersigning.file_signatures()

    # One slot

    def open_slot(self) -> None:
        now = self._out.now
        if self.reloaded is not None:
            self._reload(self.reloaded)
        slot_s = self.site.settings.real_slot_s
        on_time = now < self.due_at + _CATCH_UP_SLOTS * slot_s
        self.due_at = (self.due_at if on_time else now) + slot_s
        self.slot = max(self.slot + 1, self.guard.next_slot)
        self.events.slot = self.slot
        self._announced_at = now
        self._window_ends_at = now + self.site.settings.control.window * slot_s
        self._probed = set()
        self._intake.open_slot(self.site, self.slot)
        self._relays.open_slot(self.site)
        self._beacons.open_slot(self.site)
        self._foreign.open_slot(self.site)
        start = SlotStart(slot=self.slot, run=self._election.run, term=self._election.term)
        self._out.publish(self._topics.slot, start.encode())

    @property
    def closes_at(self) -> float:
        if self._awaits_broker:
            return max(self._window_ends_at, self._announced_at + _LEAST_ROUND_TRIP_S)
        return self._window_ends_at

    def window_is_over(self) -> bool:
        """It is asked after every report, so the usual answer comes first."""
        if self.guard.wants_probe and self._echoed:
            probe = self.guard.probe(self._out.now, self.slot)
            self._probed.update(probe.setpoints)
            self.commander.send(probe)
        if self._out.now < self._window_ends_at and not self._intake.complete:
            return False
        complete = self._intake.complete and self._echoed and not self._awaits_broker
        return complete or self._out.now >= self.closes_at

    def close_window(self) -> None:
        now = self._out.now
        settings = self.site.settings
        if not self._echoed:
            self._assume_worst()  # a rival's announcement would not have reached us either
        self._relayed = self._relays.close_slot(self._state)
        from_devices, self._refused = self._intake.take(self._announced_at)
        from_beacons = self._beacons.take()
        from_beacons |= self.commander.airtime.until(
            self._announced_at, settings, from_beacons["acknowledged_w"]
        )
        inputs = Inputs(
            slot=self.slot,
            stopped=self._stop.holds.stopped,
            fixed_w=self._requests.fixed_w(self._announced_at),
            neighbour_w=self._neighbours.power_w(self.site),
            on_air=self.guard.on_air(now),
            vacant=self.guard.presence.vacant(now),
            **from_devices,
            **from_beacons,
        )
        solving_s = _SOLVING_SHARE * (1 - settings.control.window) * settings.real_slot_s
        self._closed_at = now
        self.job = io.Solve(self.site, self._state, inputs, now + max(solving_s, _LEAST_SOLVING_S))
        self._out.do(self.job)

    @property
    def solves_for_nothing(self) -> bool:
        """A stop has come since the window closed."""
        return self._stop.holds.stopped and self.job is not None and not self.job.inputs.stopped

    def finish_slot(self, solved: io.Solved) -> None:
        now = self._out.now
        job = solved.job
        self.job = None  # it holds the state before this slot, which is large on a large site
        outcome = solved.outcome
        self.site = outcome.site
        self._state = outcome.state
        self.commander.airtime = Airtime(self._announced_at, now, outcome.setpoints)
        self._beacons.commanded(self._election.run, self.slot)
        target_m = outcome.state.fleet.target_m
        self.commander.send(
            self.guard.command(now, self.slot, self.site, outcome.setpoints, target_m)
        )
        self._neighbours.publish(self.site, self.guard.newest.mean_w)

        notes = self._requests.take_notes()
        record = SlotRecord.of(job.state, job.inputs, outcome, solved.turns, notes, self._relayed)
        self._countersigning.open_slot(job.site)
        summary = self._report(solved)
        self._out.do(io.Record(job.site, job.state, record, self._keyring, self._changed_site))
        self._changed_site = False
        sent = replace(outcome, setpoints=self.guard.newest)
        self._out.do(io.Show(sent, summary, self.events.take_counts()))
        self.commander.show()

    # Between the steps

    @property
    def wake_at(self) -> float:
        return min(self.commander.wake_at, self._requests.wake_at)

    def take(self, given: io.Input) -> None:
        match given:
            case io.Tick():
                self.commander.review()
                self._requests.answer()
            case io.HoldsSaved():
                self._requests.saved(given)
            case io.Described():
                self._requests.described(given)
            case io.Sealed():
                self._countersigning.ask(self.site, given)

    def _on_stop(self) -> None:
        self._beacons.at_zero.clear()
        self.commander.send(self.guard.stop(self._out.now))
        self._requests.note(action="stop", at=self._out.now)
        self.events.announce(Event(kind="stopped", reason=f"{self._stop.reason}: {STOPPED_DETAIL}"))

    def _on_beacon_state(self, name: str, state: BeaconState) -> None:
        self.commander.hear_beacon(name, state)
        if state.slot == self.slot - 1:
            self._probed.discard(name)
        if state.term is not None and self._election.is_below(state.term, state.run or ""):
            self._rise_above(state.term)
        self._requests.answer()

    def _rise_above(self, term: int) -> None:
        """A beacon has obeyed a higher term than we knew of, as after the broker lost its data."""
        self._election.begin_run(above_term=term)
        self.guard.run = self._election.run
        self.guard.term = self._election.term
        self._stop.connected(self._election.run)
        self._assume_worst()
        self.interrupted = True
        self.due_at = self._out.now
        self._out.log("info", "a beacon knows a higher term; going on above it", term=term + 1)

    def _assume_worst(self) -> None:
        self.guard.assume_worst(self._out.now, self._election.longest_slot_s)

    @property
    def _echoed(self) -> bool:
        """Once our announcement is back, so is any rival's that the broker had before it."""
        return self._election.echoed_slot == self.slot

    @property
    def _awaits_broker(self) -> bool:
        """For answers without which a site with limits would get no power in this slot."""
        return bool(self._probed) or (self.guard.limited and not self._echoed)

    def _report(self, solved: io.Solved) -> Summary:
        outcome = solved.outcome
        if solved.overran:
            reason = f"out of time; its safe answer may be {outcome.gap:.1%} from the best"
            self.events.tell(Event(kind="solver_overran", reason=reason))
        summary = summarize(solved, self.guard, self._refused, self._out.now - self._closed_at)
        self._selfcheck.slot_done(
            self.site, self._echoed, self._intake.heard_any, self._foreign.reader
        )
        for event in outcome.events:
            self.events.tell(event)
        self.events.flush()
        self._out.publish(self._topics.summary, summary.encode(), retain=True, monitoring=True)
        if self._selfcheck.denied:
            self.status = "the broker does not pass our setpoints on: check its ACL"
        else:
            self.completed_at = self._out.now
            self.status = status_line(summary)
            log_slot(self._out, summary)
        return summary

    # A changed site

    def _recover(self, recovered: io.StateRecovered) -> None:
        """Go on from the journal, whose site may differ from the one in the files."""
        now = self._out.now
        election = self._election
        found = recovered.found
        site = self.site
        former = site if found is None else found.site
        known_slot = max(election.highest_slot, 0 if found is None else found.state.slot)
        # The slot after the last known one may have been announced as its controller died.
        self.slot = known_slot + 1 if known_slot else 0
        self.events.slot = self.slot
        election.longest_slot_s = max(election.longest_slot_s, former.settings.real_slot_s)
        self.guard = Guard(former, self._stop.holds, election.run, election.term, self.slot - 1)
        self._assume_worst()
        if found is None:
            self._state = initial_state(site)
        else:
            self.site, self._state = adopt(site, former, found.state)
            self._relays.resume(former, found.record.relayed.suspicion)
            self._out.log("info", "state recovered", slot=self._state.slot)
        self.guard.adopt(now, self.site, election.longest_slot_s)  # nothing can be sent yet
        # Only the wall clock knows how long we were away. If it lies, a few reports are refused.
        last_at = now - max(recovered.age_s, 0.0)
        airtime = Airtime(last_at, last_at, self._state.fleet.setpoints)
        self.commander = Commander(self._out, self.guard, airtime, self.events)

    def _reload(self, read: io.SiteRead) -> None:
        self.reloaded = None
        same_beacons = read.site.beacons.ids == self.site.beacons.ids
        self.site, self._state = adopt(read.site, self.site, self._state)
        farewells = self.guard.adopt(self._out.now, self.site, self._election.longest_slot_s)
        if not same_beacons:
            self.commander.airtime.start_over(self._state.fleet.setpoints)
        self.commander.send(farewells)
        self.commander.follow_site()
        self._use_keys(read.keyring)
        self._changed_site = True
        self._requests.note(action="reload")
        reason = f"now {len(self.site.devices)} devices and {len(self.site.beacons)} beacons"
        self.events.announce(Event(kind="reloaded", reason=reason))

    def _use_keys(self, keyring: Keyring) -> None:
        self._keyring = keyring
        authenticator = Authenticator(self.site, keyring.devices, self._state)
        self._intake.authenticator = authenticator if keyring.devices else None
        self._relays.adopt(self.site, authenticator)
        self._countersigning.adopt(self.site, keyring)
