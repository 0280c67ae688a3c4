"""Clears what the broker retains about nodes that the site no longer has.

Only the broker knows what was left while we were down, so it is asked. That takes a connection of
its own: a large tree must not delay what we publish.
"""

import threading
from collections.abc import Callable
from contextlib import closing

import structlog

from pb_controller.model.site import Site
from pb_controller.monitor.retained.home_assistant import Discovery
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.topics import Topics, node_id

_PATIENCE_S = 60.0

log = structlog.get_logger()


class Sweeper:
    def __init__(self, site: Site) -> None:
        self._site = site
        # Those that were ever in use, so that a reload can also turn discovery off, or move it.
        self._discoveries: dict[str, Discovery] = {}
        self._sweeping = threading.Lock()
        self._queued = False

    def sweep(self, site: Site) -> None:
        """In the background."""
        self._site = site
        if site.settings.home_assistant.enabled:
            self._discoveries[site.settings.home_assistant.prefix] = Discovery(site)
        if not self._queued:
            self._queued = True
            threading.Thread(target=self._run, daemon=True).start()

    def _run(self) -> None:
        with self._sweeping:
            self._queued = False
            try:
                with closing(Link(self._site.settings.mqtt, "sweeper")) as link:
                    self._subscribe(link)
                    link.start()
                    link.ready.wait(_PATIENCE_S)
                    link.catch_up(_PATIENCE_S)  # many clears take longer than `close` waits
            except Exception:
                log.exception("retained topics of removed nodes could not be cleared")

    def _subscribe(self, link: Link) -> None:
        def clear(pattern: str, is_obsolete: Callable[[str], bool]) -> None:
            def judge(topic: str, _payload: bytes, retained: bool) -> None:
                if retained and is_obsolete(topic):
                    link.publish(topic, b"", retain=True)

            link.on(pattern, judge)

        topics = Topics(self._site.settings.name)
        clear(topics.device_info("+"), lambda t: node_id(t) not in self._site.devices.row_of)
        for pattern in (topics.beacon_info("+"), topics.beacon_status("+")):
            clear(pattern, lambda t: node_id(t) not in self._site.beacons.row_of)
        for discovery in list(self._discoveries.values()):
            clear(discovery.pattern, self._is_obsolete_entry)

    def _is_obsolete_entry(self, topic: str) -> bool:
        return self._discoveries[topic.partition("/")[0]].is_obsolete(topic, self._site)
