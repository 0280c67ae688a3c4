"""Keeps the retained tree current, within a small share of the control loop's time."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pb_controller.core.slot import Outcome
from pb_controller.model.site import Site
from pb_controller.monitor.retained.bulk import make_layout, make_snapshot
from pb_controller.monitor.retained.ghosts import Sweeper
from pb_controller.monitor.retained.home_assistant import Discovery
from pb_controller.monitor.retained.nodes import NodeStories, nodes_of
from pb_controller.monitor.retained.rota import Rota
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import Summary
from pb_proto.mqtt.telemetry import KINDS, Layout, NodeKind, TelemetryTopics

_BUSY_SHARE = 0.015  # of real time, for the snapshot and again for the nodes' topics
_SNAPSHOT_PAUSE_S, _ROUND_PAUSE_S = 0.2, 0.5
# One kind's round may take this share of a slot, within these bounds. A stop has to wait for it.
_ROUND_SHARE, _SHORTEST_ROUND_S, _LONGEST_ROUND_S = 0.05, 0.01, 0.1


class Pace:
    """Rests after each piece of work, for longer the more processor time it took."""

    def __init__(self, least_pause_s: float) -> None:
        self._least_pause_s, self._rested_at = least_pause_s, 0.0

    @property
    def rested(self) -> bool:
        return time.monotonic() >= self._rested_at

    @contextmanager
    def working(self) -> Iterator[None]:
        started_s = time.thread_time()
        yield
        pause_s = (time.thread_time() - started_s) / _BUSY_SHARE
        self._rested_at = time.monotonic() + max(pause_s, self._least_pause_s)


class RetainedTree:
    def __init__(self, site: Site, link: Link, post: Callable[[Callable[[], None]], None]) -> None:
        """`post` hands a job to the main thread."""
        self._site, self._link, self._post = site, link, post
        self._topics = TelemetryTopics(site.settings.name)
        self._sweeper = Sweeper(site)
        self._snapshots, self._rounds = Pace(_SNAPSHOT_PAUSE_S), Pace(_ROUND_PAUSE_S)
        self._latest: tuple[NodeStories, Summary, float] | None = None
        self._discovery: Discovery | None = None
        self._birth_unanswered = False
        self._adopt(site)

    def connected(self) -> None:
        """The broker may have lost everything, or kept what should be gone."""
        self._start_over()
        if self._latest is not None:
            stories, summary, unix_s = self._latest
            self._link.publish(self._topics.summary, summary.encode(), retain=True)
            self._publish_snapshot(stories, unix_s)
            self._publish_round(stories)

    def slot_done(self, outcome: Outcome, summary: Summary) -> None:
        stories, unix_s = NodeStories(outcome), time.time()
        self._latest = stories, summary, unix_s
        # Moving nodes make a new site in every slot; only a reload makes new settings.
        reloaded = outcome.site.settings is not self._site.settings
        if reloaded:
            self._adopt(outcome.site)
            self._start_over()
        if reloaded or self._snapshots.rested:
            self._publish_snapshot(stories, unix_s)
        if self._rounds.rested:
            self._publish_round(stories)

    def describe(self, node_id: str) -> bool:
        rows = {kind: nodes_of(self._site, kind).row_of.get(node_id) for kind in KINDS}
        for kind, row in rows.items():
            if row is not None and self._latest is not None:
                self._publish_node(self._latest[0], kind, row)
        return any(row is not None for row in rows.values())

    def _adopt(self, site: Site) -> None:
        self._site = site
        self._layout: Layout = make_layout(site)
        if self._discovery is not None:
            self._link.resubscribe(drop=[self._discovery.birth_topic])
        self._discovery = Discovery(site.settings) if site.settings.home_assistant.enabled else None
        if self._discovery is not None:
            self._link.on(self._discovery.birth_topic, self._on_birth)
        self._new_rotas()

    def _start_over(self) -> None:
        self._sweeper.sweep(self._site)
        self._link.publish(self._topics.layout, self._layout.encode(), retain=True)
        self._introduce()

    def _introduce(self) -> None:
        self._new_rotas()
        if self._discovery is not None:
            self._link.publish(*self._discovery.controller(), retain=True)

    def _new_rotas(self) -> None:
        self._rotas = {kind: Rota(len(nodes_of(self._site, kind))) for kind in KINDS}

    def _on_birth(self, _topic: str, payload: bytes, retained: bool) -> None:
        if payload == b"online" and not (retained or self._birth_unanswered):
            self._birth_unanswered = True
            self._post(self._answer_birth)

    def _answer_birth(self) -> None:
        self._birth_unanswered = False
        self._introduce()
        if self._latest is not None and self._rounds.rested:
            self._link.publish(self._topics.summary, self._latest[1].encode(), retain=True)
            self._publish_round(self._latest[0])

    def _publish_snapshot(self, stories: NodeStories, unix_s: float) -> None:
        with self._snapshots.working():
            snapshot = make_snapshot(stories, self._layout, unix_s)
            self._link.publish(self._topics.snapshot, snapshot.encode(), retain=True)

    def _publish_round(self, stories: NodeStories) -> None:
        settings = self._site.settings
        most = settings.telemetry.nodes_per_slot
        allowed_s = min(
            max(_ROUND_SHARE * settings.real_slot_s, _SHORTEST_ROUND_S), _LONGEST_ROUND_S
        )
        with self._rounds.working():
            for kind in KINDS:
                ends_s = time.thread_time() + allowed_s
                for row in self._rotas[kind].next_rows(stories.trouble_bits(kind), most):
                    self._publish_node(stories, kind, row)
                    if time.thread_time() > ends_s:
                        break

    def _publish_node(self, stories: NodeStories, kind: NodeKind, row: int) -> None:
        node_id, rota = nodes_of(self._site, kind).ids[row], self._rotas[kind]
        if self._discovery is not None and rota.is_new(row):
            self._link.publish(*self._discovery.node(kind, node_id), retain=True)
        info = stories.info(kind, row)
        self._link.publish(self._topics.info(kind, node_id), info.encode(), retain=True)
        rota.told(row, stories.trouble_bits(kind)[row])
