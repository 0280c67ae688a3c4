"""The daemon as a function from an input and the time to actions. It has no I/O and no clock.

A process starts as a standby, and takes control when the site has no other controller. It then
goes round three states in every slot, until it quits or is outranked:

    CONNECTING -> STANDBY -> RECOVERING -> OFFLINE -> COLLECTING -> SOLVING -> RESTING
                                                          ^                       |
                                                          +-----------------------+

`TRANSITIONS` has every change of state. Work that takes long, such as solving and writing, is an
action whose answer comes back as an input. So a stop is served at once in any state.
"""

import math
from enum import Enum

from pb_controller.daemon import interface as io
from pb_controller.daemon.control import Control
from pb_controller.daemon.election import Election
from pb_controller.daemon.outbox import Outbox
from pb_controller.daemon.stop import StopKeeper
from pb_controller.ledger.keyring import Keyring
from pb_controller.model.site import Site
from pb_controller.safety.holds import Holds
from pb_controller.safety.timing import Timing
from pb_proto.mqtt.messages import Event
from pb_proto.mqtt.topics import Topics


class State(Enum):
    CONNECTING = "a standby that waits for the broker"
    STANDBY = "another controller is running this site"
    RECOVERING = "reading the journal, to take over"
    OFFLINE = "in control, but waiting for the broker"
    COLLECTING = "a slot is announced, and reports come in"
    SOLVING = "the core is working out the slot"
    RESTING = "waiting for the next slot"
    ENDED = "the process may exit"


TRANSITIONS: dict[State, dict[str, State]] = {
    State.CONNECTING: {"connected": State.STANDBY},
    State.STANDBY: {"disconnected": State.CONNECTING, "vacant": State.RECOVERING},
    State.RECOVERING: {
        "disconnected": State.CONNECTING,
        "occupied": State.STANDBY,
        "recovered": State.OFFLINE,
    },
    State.OFFLINE: {"connected": State.RESTING, "outranked": State.CONNECTING},
    State.RESTING: {
        "slot due": State.COLLECTING,
        "disconnected": State.OFFLINE,
        "outranked": State.CONNECTING,
    },
    State.COLLECTING: {
        "window closed": State.SOLVING,
        "slot dropped": State.RESTING,
        "disconnected": State.OFFLINE,
        "outranked": State.CONNECTING,
    },
    State.SOLVING: {
        "solved": State.RESTING,
        "slot dropped": State.RESTING,
        "disconnected": State.OFFLINE,
        "outranked": State.CONNECTING,
    },
    State.ENDED: {},  # reached from every state, by `Quit`
}
_TICKS_PER_FREEZE = 4  # so that a few late ticks are not taken for a freeze
# Health fails after this many slots without one completing, or this long where slots are short.
_UNHEALTHY_SLOTS = 3.0
_LEAST_UNHEALTHY_S = 2.0


class Machine:
    def __init__(self, site: Site, keyring: Keyring, process_id: str, now: float) -> None:
        """`process_id` must differ between processes. The first input yields the first actions."""
        self.state = State.CONNECTING
        self.site = site
        self._keyring = keyring
        self._freeze_s = Timing.of(site).freeze_s
        self._topics = Topics(site.settings.name)
        self._out = Outbox(now)
        self._holds = Holds()
        self._election = Election(self._out, self._topics, site.settings.real_slot_s, process_id)
        self._stop = StopKeeper(self._out, self._topics, self._holds)
        self._control: Control | None = None
        self._noticed: list[Event] = []  # until there is a `Control` to publish them
        self._problem = "waiting for the broker"
        self._reload_refusal = ""
        self._stand_by()

    def handle(self, given: io.Input, now: float) -> list[io.Action]:
        out = self._out
        paused_s = now - out.now
        out.now = now
        if self.state is not State.ENDED:
            if paused_s > self._freeze_s:
                self._thaw()
            if type(given) is io.Received:
                self._receive(given)
            else:
                self._take(given)
            while self._advance():
                pass
        actions = out.actions
        out.actions = []
        return actions

    @property
    def wake_at(self) -> float:
        """When a `Tick` is due at the latest."""
        due_at = math.inf
        if self.state is State.STANDBY:
            due_at = self._election.vacant_at
        elif (control := self._control) is not None:
            slot_times = {State.RESTING: control.due_at, State.COLLECTING: control.closes_at}
            due_at = min(slot_times.get(self.state, math.inf), control.wake_at)
        return min(due_at, self._out.now + self._freeze_s / _TICKS_PER_FREEZE)

    @property
    def status(self) -> str:
        """One line for the supervisor and the health check."""
        line = f"standing by: {self.state.value}"
        if self.state in (State.CONNECTING, State.OFFLINE):
            line = self._problem
        elif self._control is not None:
            line = self._control.status
        return f"{line}; reload refused: {self._reload_refusal}" if self._reload_refusal else line

    def healthy(self, now: float) -> bool:
        """Slots are completing. Whether the site is sustainable is another question."""
        control = self._control
        patience_s = max(_UNHEALTHY_SLOTS * self.site.settings.real_slot_s, _LEAST_UNHEALTHY_S)
        return control is not None and now - control.completed_at < patience_s

    def _go(self, cause: str) -> bool:
        """Change state, if `cause` means anything in this one."""
        following = TRANSITIONS[self.state].get(cause)
        if following is None:
            return False
        if self.state is State.SOLVING and cause != "solved":
            self._out.do(io.CancelSolve())
        self.state = following
        return True

    def _receive(self, message: io.Received) -> None:
        topic, payload, retained = message
        # A sensor's topic may match a foreign pattern too, so both get the message.
        if self._control is not None and topic in self._control.commander.sensor_topics:
            self._control.commander.hear_sensor(topic, payload, retained)
        self._out.router.deliver(topic, payload, retained)

    def _take(self, given: io.Input) -> None:
        control = self._control
        match given:
            case io.Connected():
                self._disconnected(self._problem)  # in case that went unnoticed
                self._connected()
            case io.Disconnected():
                self._disconnected(given.cause)
            case io.StopFound():
                self._stop.found(given)
            case io.StateRecovered() if self.state is State.RECOVERING:
                self._take_over(given)
            case io.HoldsSaved():
                self._out.unsaved_holds -= 1
                if control is not None:
                    control.take(given)
            case io.SiteRead():
                self._reload(given)
            case io.SiteUnreadable():
                self._refuse_reload(given.cause)
            case io.Noticed():
                self._notice(given.event)
            case io.Quit():
                if control is not None:
                    control.resign()
                self._go("slot dropped")
                self.state = State.ENDED
            case io.Solved() if control is not None:
                if given.job is control.job and self._go("solved"):
                    control.finish_slot(given)
            case _ if control is not None:
                control.take(given)

    def _advance(self) -> bool:
        """Make the one change of state that is due, if any."""
        control = self._control
        now = self._out.now
        if control is None:
            if now >= self._election.vacant_at and self._go("vacant"):
                self._out.do(io.Recover())
            return False
        if self._election.outranked and self._go("outranked"):
            self._out.log("warning", "another controller has taken over this site")
            self._stand_by()
            return False
        if control.interrupted:
            control.interrupted = False
            self._go("slot dropped")
        if self.state is State.SOLVING and control.solves_for_nothing:
            self._go("slot dropped")
        if self.state is State.COLLECTING and control.window_is_over():
            control.close_window()
            return self._go("window closed")
        if self.state is State.RESTING and now >= control.due_at:
            control.open_slot()
            return self._go("slot due")
        return False

    def _stand_by(self) -> None:
        self._control = None
        self._out.connect("standby")
        self._election.stand_by()
        self._stop.stand_by()

    def _take_over(self, recovered: io.StateRecovered) -> None:
        if self._out.now < self._election.vacant_at:
            self._go("occupied")
            return
        self._election.declare_vacant()
        self._out.connect("controller")
        self._holds.overrides = dict(recovered.overrides)
        self._control = Control(
            self._out, self._election, self._stop, self.site, self._keyring, recovered
        )
        self._out.log("info", "in control", term=self._election.term)
        while self._noticed:
            self._control.events.tell(self._noticed.pop(0))
        self._go("recovered")

    def _connected(self) -> None:
        if not self._go("connected"):
            return
        self._election.connected()
        if self._control is None:
            self._stop.connected()
            if self._out.now < self._election.vacant_at:
                self._out.log("warning", f"{State.STANDBY.value}; waiting until it stops")
        elif not self._election.outranked:
            self._control.connected()

    def _disconnected(self, cause: str) -> None:
        self._problem = cause
        if self._go("disconnected"):
            self._stop.disconnected()
            if self._control is not None:
                self._control.disconnected()

    def _thaw(self) -> None:
        """The process was frozen, and may have been replaced meanwhile."""
        if self._control is None:
            self._election.connected()  # a controller's silence counts only while we listen
        else:
            self._control.lose_track()
            self._go("slot dropped")

    def _reload(self, read: io.SiteRead) -> None:
        if self._control is not None:
            if (refusal := self._control.guard.refusal(read.site)) is not None:
                self._refuse_reload(refusal)
                return
            self._control.reloaded = read
        self.site = read.site
        self._keyring = read.keyring
        self._freeze_s = Timing.of(read.site).freeze_s
        self._reload_refusal = ""
        self._out.log("info", "the site was read again; it applies from the next slot")

    def _refuse_reload(self, cause: str) -> None:
        self._reload_refusal = cause
        self._out.log("error", "reload refused; the old configuration goes on", cause=cause)
        if self._control is not None:
            reason = f"{cause}; the old configuration goes on"
            self._control.events.announce(Event(kind="reload_failed", reason=reason))

    def _notice(self, event: Event) -> None:
        if self._control is None:
            self._noticed = [*self._noticed[-9:], event]  # recovery has at most a few
        else:
            self._control.events.tell(event)
