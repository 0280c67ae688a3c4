"""Keeps the retained topics current, within a small share of the control loop's time.

It has a connection of its own. A broker that hangs up on a large or forbidden message then takes
only the telemetry down, and no setpoint waits behind a layout.
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from pb_controller.core.slot import Outcome
from pb_controller.model.site import Site
from pb_controller.model.waveform import Waveform
from pb_controller.monitor.retained.bulk import make_layout, make_snapshot
from pb_controller.monitor.retained.home_assistant import Discovery
from pb_controller.monitor.retained.large_topics import LargeTopics
from pb_controller.monitor.retained.nodes import NodeFacts, nodes_of, with_setpoints
from pb_controller.monitor.retained.pace import Pace
from pb_controller.monitor.retained.refresh_queue import RefreshQueue
from pb_controller.monitor.retained.safety_notes import SafetyNotes
from pb_controller.monitor.retained.sweeper import Sweeper
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import BadMessage, Event, Summary
from pb_proto.mqtt.telemetry import KINDS, Layout, NodeKind, TelemetryTopics

Post = Callable[[Callable[[], None]], None]

# A round refreshes the `info` topics of some nodes. People follow no faster than these pauses.
_SNAPSHOT_PAUSE_S = 0.2
_ROUND_PAUSE_S = 0.5
# One kind's round may take this share of a slot, within these bounds. The next solve waits for it.
_ROUND_SHARE = 0.05
_SHORTEST_ROUND_S = 0.01
_LONGEST_ROUND_S = 0.1
_CLOSE_S = 1.0
_MOST_EARLY_MESSAGES = 256  # a slot's events and its summary


@dataclass(frozen=True)
class _Slot:
    facts: NodeFacts
    summary: Summary
    unix_s: float


class RetainedTree:
    """For one spell of control. Call it from one thread, to which `post` hands a job."""

    def __init__(self, site: Site, post: Post) -> None:
        self._site = site
        self._post = post
        self._topics = TelemetryTopics(site.settings.name)
        self._link = Link(site.settings.mqtt, "telemetry", retry_s=site.settings.real_slot_s / 4)
        self._link.on_ready.append(lambda: post(self._on_connection))
        self._started = False
        # Messages from before the first connection; None from then on.
        self._early: deque[tuple[str, bytes, bool]] | None = deque(maxlen=_MOST_EARLY_MESSAGES)
        self._early_lock = threading.Lock()
        self._large = LargeTopics(self._link, self._topics.layout)
        self._sweeper = Sweeper(site)
        self._snapshots = Pace(_SNAPSHOT_PAUSE_S)
        self._rounds = Pace(_ROUND_PAUSE_S)
        self._latest: _Slot | None = None
        self._safety = SafetyNotes()
        self._update_pending = False
        self._discovery: Discovery | None = None
        self._birth_unanswered = False
        self._adopt(site)
        self._link.on(self._topics.event, self._on_event)

    def connected(self) -> None:
        """This process is in control, so the tree is ours to write."""
        if not self._started:
            self._started = True
            self._link.start()

    def close(self) -> None:
        self._link.close(_CLOSE_S)

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        """Send any other message for people over this connection. From any thread."""
        with self._early_lock:
            if self._early is None:
                self._link.publish(topic, payload, retain=retain)
            else:
                self._early.append((topic, payload, retain))

    def slot_done(self, outcome: Outcome, summary: Summary) -> None:
        self._latest = _Slot(NodeFacts(outcome, self._safety), summary, time.time())
        # Moving nodes make a new site in every slot; only a reload makes new settings.
        reloaded = outcome.site.settings is not self._site.settings
        if reloaded:
            self._adopt(outcome.site)
        if not self._link.ready.is_set():
            return
        if reloaded or self._large.shrink_if_lost():
            self._publish_all()
            return
        if self._snapshots.rested:
            self._publish_snapshot(self._latest)
        if self._rounds.rested:
            self._publish_round(self._latest.facts)

    def safety_changed(self, notes: SafetyNotes, sent: Waveform | None = None) -> None:
        """Show a change without waiting for the next slot. `sent` are the setpoints in force."""
        before = self._safety
        self._safety = notes
        if self._latest is None:
            return
        outcome = with_setpoints(self._latest.facts.outcome, sent)
        if notes == before and outcome is self._latest.facts.outcome:
            return
        self._latest = replace(self._latest, facts=NodeFacts(outcome, notes))
        if not self._update_pending:
            self._update_pending = True
            timer = threading.Timer(self._snapshots.rest_left_s, self._post, [self._publish_update])
            timer.daemon = True
            timer.start()

    def describe(self, node_id: str) -> bool:
        """Refresh the `info` of this node now. False if the site has no such node."""
        rows = {kind: nodes_of(self._site, kind).row_of.get(node_id) for kind in KINDS}
        for kind, row in rows.items():
            if row is not None and self._latest is not None:
                self._publish_node(self._latest.facts, kind, row)
        return any(row is not None for row in rows.values())

    def _adopt(self, site: Site) -> None:
        self._site = site
        self._hint: str | None = None
        self._layout: Layout = make_layout(site)
        if self._discovery is not None:
            self._link.resubscribe(drop=[self._discovery.birth_topic])
        self._discovery = Discovery(site) if site.settings.home_assistant.enabled else None
        if self._discovery is not None:
            self._link.on(self._discovery.birth_topic, self._on_birth)
        self._restart_queues()

    def _restart_queues(self) -> None:
        self._queues = {kind: RefreshQueue(len(nodes_of(self._site, kind))) for kind in KINDS}

    def _on_connection(self) -> None:
        """The broker may have lost everything, or kept what should be gone."""
        with self._early_lock:
            if self._early is None:
                self._repeat_summary()
            for topic, payload, retain in self._early or ():
                self._link.publish(topic, payload, retain=retain)
            self._early = None
        self._publish_all()

    def _repeat_summary(self) -> None:
        if self._latest is not None:
            self._link.publish(self._topics.summary, self._latest.summary.encode(), retain=True)

    def _publish_all(self) -> None:
        if not self._link.ready.is_set():
            return
        self._sweeper.sweep(self._site)
        self._large.connected()
        # The small messages go first, since a broker may hang up on the large ones.
        self._announce_again()
        self._large.publish(self._topics.layout, self._layout.encode())
        if self._latest is not None:
            self._publish_snapshot(self._latest)

    def _announce_again(self) -> None:
        self._restart_queues()
        if self._discovery is not None:
            self._link.publish(*self._discovery.controller(), retain=True)
        if self._latest is not None:
            self._publish_round(self._latest.facts)

    def _on_event(self, _topic: str, payload: bytes, _retained: bool) -> None:
        """Events are not retained, so one that explains a lasting silence goes in the snapshot."""
        with suppress(BadMessage):
            if (event := Event.decode(payload)).kind == "foreign_unmatched":
                self._hint = event.reason

    def _on_birth(self, _topic: str, payload: bytes, retained: bool) -> None:
        """Home Assistant has restarted, and asks for discovery and state."""
        if payload == b"online" and not (retained or self._birth_unanswered):
            self._birth_unanswered = True
            self._post(self._answer_birth)

    def _answer_birth(self) -> None:
        self._birth_unanswered = False
        if self._rounds.rested:
            self._repeat_summary()
            self._announce_again()
        elif self._discovery is not None:  # the nodes follow in the next rounds
            self._restart_queues()
            self._link.publish(*self._discovery.controller(), retain=True)

    def _publish_update(self) -> None:
        """It leaves the rounds' pace alone, or frequent updates would keep devices waiting."""
        if self._update_pending and self._latest is not None:
            self._publish_snapshot(self._latest, with_beacons=True)

    def _publish_snapshot(self, slot: _Slot, with_beacons: bool = False) -> None:
        self._update_pending = False
        with self._snapshots.working():
            snapshot = make_snapshot(slot.facts, self._layout, slot.unix_s, self._hint)
            self._large.publish(self._topics.snapshot, snapshot.encode())
            if with_beacons:
                self._publish_nodes(slot.facts, "beacon")

    def _publish_round(self, facts: NodeFacts) -> None:
        with self._rounds.working():
            for kind in KINDS:
                self._publish_nodes(facts, kind)

    def _publish_nodes(self, facts: NodeFacts, kind: NodeKind) -> None:
        settings = self._site.settings
        allowed_s = _ROUND_SHARE * settings.real_slot_s
        ends_s = time.thread_time() + min(max(allowed_s, _SHORTEST_ROUND_S), _LONGEST_ROUND_S)
        most = settings.telemetry.nodes_per_slot
        for row in self._queues[kind].next_rows(facts.trouble_bits(kind), most):
            self._publish_node(facts, kind, row)
            if time.thread_time() > ends_s:
                break

    def _publish_node(self, facts: NodeFacts, kind: NodeKind, row: int) -> None:
        node_id = nodes_of(self._site, kind).ids[row]
        queue = self._queues[kind]
        if self._discovery is not None and queue.is_new(row):
            self._link.publish(*self._discovery.node(kind, row), retain=True)
        info = facts.info(kind, row)
        self._link.publish(self._topics.info(kind, node_id), info.encode(), retain=True)
        queue.published(row, facts.trouble_bits(kind)[row])
