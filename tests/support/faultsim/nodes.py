"""Beacons that keep the lease rules, and controllers that run the real state machine."""

import json
import math
from dataclasses import replace
from functools import cache

import numpy as np

from pb_controller.core.inputs import Inputs, Reports
from pb_controller.core.slot import run_slot
from pb_controller.core.state import initial_state
from pb_controller.daemon import interface as io
from pb_controller.daemon.machine import Machine
from pb_controller.ledger.keyring import Keyring
from pb_controller.model.waveform import Waveform
from pb_controller.store.replay import Recovered
from pb_proto.lease import Answer, Lease
from pb_proto.mqtt.messages import Setpoint
from support.faultsim.network import Connection

ROOT = "pb/lab"
OFFLINE = b'{"state":"offline"}'
SPEED_M_S = 0.1


class Beacon:
    """`firmware` is "current", "released" (it knows no terms), or "mute" (nor does it answer)."""

    def __init__(self, world, name, position_m, failsafe_w, mobile, firmware):
        self.world, self.name, self.mobile, self.firmware = world, name, mobile, firmware
        self.lease, self.reachable = Lease(failsafe_w), True
        self._from_m = self._target_m = tuple(position_m)
        self._left_at = 0.0
        self._topic = f"{ROOT}/beacon/{name}"
        will = None if firmware == "mute" else (f"{self._topic}/status", OFFLINE)
        self.link = Connection(world.broker, self, will)
        self.link.subscribe([f"{self._topic}/set", f"{ROOT}/controller/stop"])

    @property
    def position_m(self):
        """It goes on to its target even after its lease, which is the harder case."""
        if not self.mobile:
            return self._from_m
        way_m = math.dist(self._from_m, self._target_m)
        share = min(SPEED_M_S * (self.world.clock.now - self._left_at) / (way_m or 1.0), 1.0)
        return tuple(a + share * (b - a) for a, b in zip(self._from_m, self._target_m, strict=True))

    def connected(self):
        if self.firmware != "mute":
            self.link.publish(f"{self._topic}/status", b'{"state":"online"}', True)

    def disconnected(self):
        pass

    def received(self, topic, payload, retained):
        if topic.endswith("/stop"):
            if json.loads(payload)["stopped"]:
                self.lease.stop()
                self._changed()
            return
        setpoint = Setpoint.decode(payload)
        self.world.oracle.delivered(self.name, json.loads(payload))
        if self.firmware != "current":
            setpoint = setpoint.model_copy(update={"term": None})
        answer = self.lease.renew(setpoint, self.world.clock.now)
        if answer is Answer.TAKEN:
            self.world.clock.at(self.lease.ends_at, self._expire)
            if setpoint.x is not None:
                self._from_m, self._left_at = self.position_m, self.world.clock.now
                self._target_m = (setpoint.x, setpoint.y, setpoint.z)
        if answer is not Answer.STALE:
            self._changed()

    def _expire(self):
        if self.lease.expire(self.world.clock.now):
            self._changed()

    def _changed(self):
        self.world.oracle.check()
        if self.firmware == "mute":
            return
        more = dict(zip("xyz", self.position_m, strict=True)) if self.mobile else {}
        if self.firmware == "released":
            more["run"] = None
        state = self.lease.state(self.lease.power_w).model_copy(update=more)
        self.link.publish(f"{self._topic}/state", state.encode())


class Controller:
    """One host: a disk, and a process that plays the part of the daemon's shell."""

    def __init__(self, world, name):
        self.world, self.name, self.reachable = world, name, True
        self.machine = self.link = None
        self.wipe()
        self._starts = 0
        self.frozen = False
        self._backlog = []  # of a frozen process: what it was about to do, and then its inputs
        self._fuse = None  # so many actions from now, this happens
        self._tick_at = math.inf

    def wipe(self):
        self.journal, self.saved_stop, self.saved_overrides = None, False, {}

    def start(self):
        if self.machine is not None:
            return
        self._starts += 1
        self.site = self.world.site
        self.machine = Machine(
            self.site, Keyring(), f"{self.name}{self._starts}-", self.world.clock.now
        )
        self._tick_at = math.inf
        self.world.oracle.started(self)
        self.feed(io.StopFound("saved", new=False) if self.saved_stop else io.Tick())

    def crash(self):
        if self.link is not None:
            self.link.sever()
            self.link.close()
        self.machine = self.link = self._fuse = None
        self.frozen, self._backlog = False, []

    def quit(self):
        if self.machine is not None and not self.frozen:
            self._fuse = None
            self.feed(io.Quit())
            self.link.close()
            self.machine = self.link = None

    def freeze(self):
        self.frozen = self.machine is not None

    def thaw(self):
        backlog, self._backlog, self.frozen, self._fuse = self._backlog, [], False, None
        for job, item in backlog:
            job(item)

    def after_actions(self, count, job):
        """Crash or freeze between any two actions."""
        self._fuse = [count, job]

    def reload(self):
        self.feed(io.SiteRead(self.world.site, Keyring()))

    def stop_in_folder(self):
        self.saved_stop = True
        self._later(0.1, io.StopFound("saved", new=True))

    def connected(self):
        self.feed(io.Connected())

    def disconnected(self):
        self.feed(io.Disconnected("lost"))

    def received(self, topic, payload, retained):
        self.feed(io.Received(topic, payload, retained))

    def feed(self, given):
        machine = self.machine
        if machine is None:
            return
        if self.frozen:
            self._backlog.append((self._feed_if_current, (self.link, given)))
            return
        self.world.oracle.given(self, given)
        actions = machine.handle(given, self.world.clock.now)
        if actions:
            self.world.oracle.made(self, actions)
        for action in actions:
            if self.machine is machine:
                self._do(action)
        if self.machine is machine and (wake_at := machine.wake_at) < self._tick_at:
            self._tick_at = wake_at
            self.world.clock.at(wake_at, self._tick, machine, wake_at)

    def _feed_if_current(self, item):
        link, given = item
        if link is self.link or not isinstance(given, io.Received | io.Connected | io.Disconnected):
            self.feed(given)

    def _tick(self, machine, due_at):
        if machine is self.machine and due_at == self._tick_at:
            self._tick_at = math.inf
            self.feed(io.Tick())

    def _later(self, delay_s, given):
        machine = self.machine
        self.world.clock.after(delay_s, lambda: self.machine is machine and self.feed(given))

    def _do(self, action):
        if self._fuse is not None:
            self._fuse[0] -= 1
            if self._fuse[0] < 0:
                job, self._fuse = self._fuse[1], None
                job()
        if self.machine is None:
            return
        if self.frozen:
            self._backlog.append((self._do, action))
            return
        world = self.world
        match action:
            case io.Publish():
                if world.clock.now <= action.send_by:
                    self.link.publish(action.topic, action.payload, action.retain)
            case io.Subscribe():
                self.link.subscribe(action.add, action.drop)
            case io.Connect():
                if self.link is not None:
                    self.link.close()
                will = (f"{ROOT}/controller/status", OFFLINE)
                self.link = Connection(world.broker, self, action.role == "controller" and will)
            case io.Recover():
                age_s = world.clock.now - self.journal.unix_s if self.journal else 0.0
                self._later(0.2, io.StateRecovered(self.journal, age_s, self.saved_overrides))
            case io.Solve():
                self._solved = io.Solved(action, world.solve(action))
                self._later(world.solve_s(), self._solved)
            case io.Record():
                outcome = self._solved.outcome
                self.journal = Recovered(
                    outcome.site, outcome.state, action.record, world.clock.now
                )
            case io.SaveHolds():
                if action.stopped is not None:
                    self.saved_stop = action.stopped
                if action.overrides is not None:
                    self.saved_overrides = action.overrides
                self._later(0.01, io.HoldsSaved())
            case io.Log() if world.trace:
                world.trace(
                    f"{world.clock.now:8.3f} [{self.name}] {action.message} {action.fields}"
                )


@cache
def _any_outcome(site):
    nothing = Reports.of(np.zeros(0, dtype=np.int64), np.zeros(0))
    return run_slot(site, initial_state(site), Inputs.plain(site, 1, nothing))


def real_core(job):
    return run_slot(job.site, job.state, job.inputs)


def hostile_core(job, file_site, level_w, duty, target_m):
    """A core that asks for these, whatever the limits. It only follows mobile beacons."""
    site, fleet = job.site, job.state.fleet
    position_m = fleet.position_m
    if site.beacons.mobile.any():
        said_m = job.inputs.beacon_position_m
        position_m = np.where(np.isnan(said_m), position_m, said_m)
        site = replace(site, beacons=replace(site.beacons, position_m=position_m))
    fleet = replace(fleet, position_m=position_m, target_m=target_m)
    outcome = replace(
        _any_outcome(file_site),
        site=site,
        state=replace(job.state, slot=job.inputs.slot, fleet=fleet),
        setpoints=Waveform(level_w, duty),
    )
    vars(outcome)["events"] = []
    return outcome
