"""Keeps the emergency stop, on standby as well as in control.

A stop comes by any of three routes: a request, the flag on `controller/stop`, or the state folder.
It is then held in memory, in the state folder and in the retained flag, so that it outlasts the
loss of any two. Only a `resume` request to the controller in charge ends it.

That controller signs the flag with its run. This tells its own echoes from an operator's stop, and
lets a standby tell a real resume from anyone clearing the flag.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Literal

from pb_controller.daemon.interface import Publish, SaveHolds, StopFound
from pb_controller.daemon.outbox import Outbox
from pb_controller.safety.holds import Holds
from pb_proto.mqtt.messages import BadMessage, Payload, Request, StopFlag
from pb_proto.mqtt.topics import Topics

_FRESH_S = 0.5  # any later, and a stop may have been set since we found no flag
_SAME_STOP_S = 0.5  # `pbctl stop` uses several routes at once, and they count as one stop


class StopKeeper:
    def __init__(self, out: Outbox, topics: Topics, holds: Holds) -> None:
        self.holds = holds
        self.reason = ""  # of the stop in force
        self._stopped_at = float("-inf")
        self._out = out
        self._topics = topics
        self._on_stop: Callable[[], None] | None = None  # set while in control
        self._run = ""
        self._own_flags: set[str] = set()  # the runs that we have signed flags with
        self._flag_seen = False  # on this connection
        self._unannounced = False  # a standby's stop that the controller may not know of

    def stand_by(self) -> None:
        self._on_stop = None
        self._listen()
        self._out.on(self._topics.request, self._overhear)

    def lead(self, run: str, on_stop: Callable[[], None]) -> None:
        """`on_stop` silences the beacons. It is called once `holds` has the stop."""
        self._on_stop = on_stop
        self._run = run
        self._listen()

    def connected(self, run: str = "") -> None:
        """The broker may have lost the flag. `run` is empty on standby."""
        self._run = run
        if run and self.holds.stopped:
            self._publish_signed()
        elif run and not self._flag_seen:
            # For tools that read the flag. It is not signed, since it is no resume. If it crosses
            # an operator's stop on its way, we get that stop next, and set the flag again.
            cleared = StopFlag(stopped=False).encode()
            self._out.do(Publish(self._topics.stop, cleared, True, self._out.now + _FRESH_S))
        elif self._unannounced and self.holds.stopped:
            self._publish(StopFlag(stopped=True))
        self._unannounced = False

    def disconnected(self) -> None:
        self._flag_seen = False

    def found(self, found: StopFound) -> None:
        if self.holds.stopped:
            return
        self.stop(found.reason, save=False)
        if found.new and self._on_stop is None:
            self._publish(StopFlag(stopped=True))
            self._unannounced = True

    def stop(self, reason: str, save: bool = True) -> None:
        if self.holds.stopped and self._out.now < self._stopped_at + _SAME_STOP_S:
            return
        self.holds.stopped = True
        self.reason = reason
        self._stopped_at = self._out.now
        if self._on_stop is not None:
            self._publish_signed()
            self._on_stop()
        if save:
            self._out.save_holds(SaveHolds(stopped=True, overrides=None))

    def resume(self) -> None:
        self.holds.stopped = False
        if self._on_stop is not None:
            self._publish_signed()
        self._out.save_holds(SaveHolds(stopped=False, overrides=None))

    def _listen(self) -> None:
        self._flag_seen = False
        self._out.on(self._topics.stop, self._on_flag)

    def _publish_signed(self) -> None:
        self._own_flags.add(self._run)
        self._publish(StopFlag(stopped=self.holds.stopped, run=self._run or None))

    def _publish(self, flag: StopFlag) -> None:
        self._out.publish(self._topics.stop, flag.encode(), retain=True)

    def _on_flag(self, _topic: str, payload: bytes, retained: bool) -> None:
        try:
            flag = StopFlag.decode(payload)
        except BadMessage:
            flag = StopFlag(stopped=False)  # cleared, or overwritten with rubbish
        leading = self._on_stop is not None
        self._flag_seen = True
        if leading and flag.run in self._own_flags:
            if retained and flag.stopped != self.holds.stopped:
                self._publish_signed()  # our newer flag was lost with the connection
        elif flag.stopped:
            if not self.holds.stopped:
                self.stop("the stop flag was set")
        elif self.holds.stopped and leading:
            self._publish_signed()
        elif self.holds.stopped and flag.run is not None and not retained:
            self.resume()

    def _overhear(self, _topic: str, payload: bytes, retained: bool) -> None:
        """A standby keeps a stop too, in case the controller dies before it has set the flag."""
        with suppress(BadMessage):
            if not (retained or self.holds.stopped) and read_request(payload).action == "stop":
                self.stop("a stop was requested")


class _AnyStop(Payload):
    action: Literal["stop"]


def read_request(payload: bytes) -> Request:
    """A mistake in another key must not make a stop unreadable."""
    try:
        return Request.decode(payload)
    except BadMessage:
        with suppress(BadMessage):
            _AnyStop.decode(payload)
            return Request(action="stop")
        raise
