"""A clock and an MQTT broker. Each connection keeps its order, as TCP does."""

import heapq
from functools import cache
from itertools import count

from paho.mqtt.client import topic_matches_sub

matches = cache(topic_matches_sub)


class Clock:
    def __init__(self):
        self.now = 0.0
        self._due = []
        self._order = count()

    def at(self, when, job, *arguments):
        heapq.heappush(self._due, (max(when, self.now), next(self._order), job, arguments))

    def after(self, delay_s, job, *arguments):
        self.at(self.now + delay_s, job, *arguments)

    def forget(self, job):
        self._due = [entry for entry in self._due if entry[2] != job]
        heapq.heapify(self._due)

    def run_until(self, when):
        while self._due and self._due[0][0] <= when:
            self.now, _, job, arguments = heapq.heappop(self._due)
            job(*arguments)
        self.now = when


class Broker:
    def __init__(self, clock, chance, transit_s, trace):
        self.clock, self.chance, self.transit_s, self.trace = clock, chance, transit_s, trace
        self.up = True
        self.late_share = self.lost_share = 0.0
        self.retained = {}
        self.connections = []
        self.on_retained = lambda topic, payload: None

    def delay_s(self):
        """One way. Two of these are within the time that the controller assumes."""
        late = self.chance.random() < self.late_share
        return self.chance.random() * (0.499 * self.transit_s if late else 0.01)

    def publish(self, topic, payload, retain=False):
        if not self.up:
            return
        if self.trace:
            self.trace(f"{self.clock.now:8.3f} {topic} {payload.decode()}")
        if retain:
            self.retained[topic] = payload
            self.on_retained(topic, payload)
        # A full queue can drop anything. Only the loss of these could go unnoticed for good.
        losable = self.lost_share and not topic.endswith(("/controller/stop", "/status"))
        for connection in self.connections:
            if connection.wants(topic) and not (losable and self.chance.random() < self.lost_share):
                connection.to_client(connection.client.received, topic, payload, False)

    def crash(self, wipe):
        self.up = False
        if wipe:
            self.retained = {}
        for connection in list(self.connections):
            connection.sever(will=False)


class Connection:
    """`client` has `received`, `connected` and `disconnected`, and `reachable`."""

    def __init__(self, broker, client, will=None):
        self.broker, self.client, self.will = broker, client, will
        self.filters = set()
        self.ready = self.closed = False
        self._session = None  # what is in flight belongs to one session
        self._up_at = self._down_at = 0.0
        self._wanted = {}
        broker.clock.after(0.001, self._connect)

    def wants(self, topic):
        if topic not in self._wanted:
            self._wanted[topic] = any(matches(pattern, topic) for pattern in self.filters)
        return self._wanted[topic]

    def subscribe(self, add, drop=()):
        self.filters = self.filters.difference(drop).union(add)
        self._wanted = {}

    def publish(self, topic, payload, retain=False):
        if self._session is not None:
            self._up_at = max(self._up_at, self.broker.clock.now + self.broker.delay_s())
            self.broker.clock.at(self._up_at, self._arrive, self._session, topic, payload, retain)

    def to_client(self, job, *arguments):
        self._down_at = max(self._down_at, self.broker.clock.now + self.broker.delay_s())
        self.broker.clock.at(self._down_at, self._deliver, self._session, job, arguments)

    def close(self):
        """In good order: what was published still arrives, and there is no will."""
        self.closed = True
        self._leave()

    def sever(self, will=True):
        """What is on its way up may still arrive. Both ends notice only later."""
        if self._session is None:
            return
        broker, session = self.broker, self._session
        session["alive"] = broker.up and broker.chance.random() < 0.5
        self._leave()
        if will and self.will:
            noticed_at = max(self._up_at, broker.clock.now + broker.delay_s() * 2)
            broker.clock.at(noticed_at, broker.publish, *self.will, True)
        broker.clock.after(broker.chance.random() * broker.transit_s, self._notice)

    def _leave(self):
        self._session = None
        self.ready = False
        if self in self.broker.connections:
            self.broker.connections.remove(self)

    def _notice(self):
        if not self.closed:
            self.client.disconnected()
            self._connect()

    def _connect(self):
        if self.closed:
            return
        if not (self.broker.up and self.client.reachable) or getattr(self.client, "frozen", False):
            self.broker.clock.after(2.0, self._connect)
            return
        self._session = {"alive": True}
        self.broker.connections.append(self)
        for topic, payload in self.broker.retained.items():
            if self.wants(topic):
                self.to_client(self.client.received, topic, payload, True)
        self.to_client(self._become_ready)

    def _become_ready(self):
        self.ready = True
        self.client.connected()

    def _arrive(self, session, topic, payload, retain):
        if session["alive"]:
            self.broker.publish(topic, payload, retain)

    def _deliver(self, session, job, arguments):
        if session is self._session:
            job(*arguments)
