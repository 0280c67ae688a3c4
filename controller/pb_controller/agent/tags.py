"""A reader's tag reads, counted by device."""

import threading
from collections import Counter

import structlog

from pb_controller.model.site import Site

_NAMED_STRANGERS = 20  # tags that are not in the site; a warehouse has thousands

log = structlog.get_logger()


class TagCounts:
    """Reads since they were last taken. A tag is the device with its EPC as `epc`, or as id."""

    def __init__(self, site: Site) -> None:
        devices = site.devices
        self._device_of = {
            plain_epc(epc or name): name
            for name, epc in zip(devices.ids, devices.epc.tolist(), strict=True)
        }
        self._lock = threading.Lock()
        self._counts: Counter[str] = Counter()
        self._strangers: set[str] = set()

    def add(self, epc: str, count: int) -> None:
        device_id = self._device_of.get(plain_epc(epc))
        if device_id is not None:
            with self._lock:
                self._counts[device_id] += count
        elif epc not in self._strangers and len(self._strangers) < _NAMED_STRANGERS:
            self._strangers.add(epc)
            log.info("read a tag that is no device's id or epc", epc=epc)

    def take(self) -> Counter[str]:
        with self._lock:
            counts = self._counts
            self._counts = Counter()
        return counts


def plain_epc(text: str) -> str:
    """Readers' tools write an EPC in either case, and often in groups."""
    return "".join(c for c in text.lower().removeprefix("0x") if c not in " :-")
