"""Runs the state machine against the real world: MQTT, the clock, signals and the state folder.

It decides nothing. Three threads feed the machine, one at a time under a lock:

    the network thread   messages, so that a stop or a sensor is answered as it arrives
    the main thread      ticks, signals, the holds file, and the watchdog
    the worker           the answers of long work; see `worker.py`
"""

import secrets
import threading
import time
from collections.abc import Callable
from functools import partial

import structlog

from pb_controller.daemon import interface as io
from pb_controller.daemon.machine import Machine
from pb_controller.daemon.reloading import SiteReader
from pb_controller.daemon.worker import Worker
from pb_controller.model.site import Site
from pb_controller.monitor.observers import Observers, serve
from pb_controller.process.mailbox import Mailbox
from pb_controller.process.systemd import Supervisor
from pb_controller.store.holds import HoldsFile
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import OFFLINE
from pb_proto.mqtt.topics import Topics

_POLL_S = 0.1  # how soon a stop in the state folder, or a lost connection, is noticed
# Solvers show life many times a second, and the largest site's gains take under a minute. A worker
# that is silent for longer is stuck, and the watchdog is left to restart the process.
_STUCK_WORKER_S = 120.0
_FINISHING_S = 10.0  # for the worker's last writes

log = structlog.get_logger()


def run_daemon(load: Callable[[], Site]) -> None:
    """Return on SIGTERM or Ctrl-C. `load` is called again on SIGHUP."""
    reader = SiteReader(load)
    site = reader.first.site
    log.info(
        "starting",
        site=site.settings.name,
        devices=len(site.devices),
        beacons=len(site.beacons),
        policy=site.settings.control.policy,
    )
    shell = Shell(reader)
    with serve(shell):
        shell.start()
        reader.start(shell.feed)
        shell.run()
    log.info("stopped")


class Shell:
    def __init__(self, reader: SiteReader) -> None:
        first = reader.first
        settings = first.site.settings
        self._mailbox = Mailbox()
        self._supervisor = Supervisor()
        self._lock = threading.Lock()
        self._machine = Machine(first.site, first.keyring, secrets.token_hex(4), time.monotonic())
        self._holds = HoldsFile(settings.state_dir, settings.real_slot_s)
        self._worker = Worker(reader, self._holds, self.feed)
        self._link: Link | None = None
        self._connections = 0  # of that link
        self._wake_at = 0.0
        self._failure: Exception | None = None

    @property
    def site(self) -> Site:
        return self._machine.site

    @property
    def healthy(self) -> bool:
        return self._machine.healthy(time.monotonic())

    @property
    def status(self) -> str:
        return self._machine.status

    def start(self) -> None:
        self._look_for_stop(new=False)
        self.feed(io.Tick())
        # The configuration is good. An absent broker must not fail the start-up: we wait for it.
        self._supervisor.notify("READY=1")

    def run(self) -> None:
        try:
            while not self._mailbox.quitting:
                if (failure := self._failure or self._worker.failure) is not None:
                    raise failure
                self._look_for_stop(new=True)
                self._tick()
                if self._worker.silent_s < _STUCK_WORKER_S:
                    self._supervisor.feed()
                self._supervisor.status(self.status)
                self._sleep()
        finally:
            self._supervisor.notify("STOPPING=1", "STATUS=stopped")
            self.feed(io.Quit())
            self._mailbox.wait(0.0)  # holds that are still to be saved
            if self._link is not None:
                self._link.close()
            self._worker.finish(_FINISHING_S)

    def feed(self, given: io.Input, link: Link | None = None) -> None:
        """From any thread. What comes from a `link` that has been replaced is dropped."""
        with self._lock:
            if link is None or link is self._link:
                self._handle(given)

    def _handle(self, given: io.Input) -> None:
        actions = self._machine.handle(given, time.monotonic())
        for action in actions:
            self._do(action)
        if actions and self._machine.wake_at < self._wake_at:
            self._wake_at = 0.0
            self._mailbox.post()

    def _tick(self) -> None:
        with self._lock:
            link = self._link
            if link is not None and not link.ready.is_set():
                self._handle(io.Disconnected(f"waiting for {link.address}: {link.problem}"))
            self._handle(io.Tick())
            poll_s = min(_POLL_S, self._supervisor.feed_every_s)
            self._wake_at = min(self._machine.wake_at, time.monotonic() + poll_s)

    def _sleep(self) -> None:
        self._mailbox.wait(self._wake_at, lambda: self._wake_at == 0.0)

    def _do(self, action: io.Action) -> None:
        match action:
            case io.Publish():
                self._publish(action)
            case io.Subscribe() if self._link is not None:
                self._link.resubscribe(action.add, action.drop)
            case io.Log():
                getattr(log, action.level)(action.message, **action.fields)
            case io.Connect():
                self._connect(action)
            case io.SaveHolds():
                self._mailbox.post(partial(self._save, action))
            case _:
                self._worker.do(action)

    def _publish(self, message: io.Publish) -> None:
        link = self._link
        observers = self._worker.observers
        if link is None or time.monotonic() > message.send_by:
            return
        # Monitoring messages follow the setpoints in order, unless they could cost the connection.
        # Some brokers hang up on one that is too large, or that their ACL denies. A broker that has
        # hung up once may be such a one.
        risky = self._connections > 1 or len(message.payload) > link.safe_bytes
        if message.monitoring and risky and observers is not None:
            observers.publish(message.topic, message.payload, message.retain)
        else:
            link.publish(message.topic, message.payload, retain=message.retain)

    def _connect(self, action: io.Connect) -> None:
        settings = self.site.settings
        leading = action.role == "controller"
        will = (Topics(settings.name).controller_status, OFFLINE) if leading else None
        link = Link(settings.mqtt, action.role, will, settings.real_slot_s / 4)
        link.on("#", partial(self._received, link), subscribe=False)
        link.on_ready.append(partial(self._connected, link))
        self._worker.end_spell()
        if leading:
            self._worker.observers = Observers(self.site, self._worker.post)
        # Closing waits for the network thread, which may be waiting for our lock.
        self._mailbox.post(partial(self._replace_link, self._link, link))
        self._link = link
        self._connections = 0

    def _replace_link(self, old: Link | None, new: Link) -> None:
        if old is not None:
            old.close()
        with self._lock:  # so that it has all its subscriptions first
            new.start()

    def _connected(self, link: Link) -> None:
        self._connections += 1
        if (observers := self._worker.observers) is not None:
            self._worker.post(observers.connected)
        self._guarded(io.Connected(), link)

    def _received(self, link: Link, topic: str, payload: bytes, retained: bool) -> None:
        self._guarded(io.Received(topic, payload, retained), link)

    def _guarded(self, given: io.Input, link: Link) -> None:
        """A fault in the machine leaves it in an unknown state, so the process must end."""
        try:
            self.feed(given, link)
        except Exception as error:
            self._failure = error

    def _look_for_stop(self, new: bool) -> None:
        if (reason := self._holds.new_stop()) is not None:
            self.feed(io.StopFound(reason, new))

    def _save(self, action: io.SaveHolds) -> None:
        self._look_for_stop(new=True)
        self.feed(io.HoldsSaved(self._holds.save(action.stopped, action.overrides)))
