"""Reports from devices that have a key: are they the device's own, and are they new?"""

import hmac
import math
from collections.abc import Mapping

from pb_controller.core.state import State
from pb_controller.model.site import Site
from pb_proto.ledger.mac import report_mac
from pb_proto.mqtt.messages import Report


class Authenticator:
    """Stricter than the core, which accepts a `seq` that starts over after a reboot.

    Someone who has recorded signed reports could use that to play them again.
    """

    def __init__(self, site: Site, keys: Mapping[str, str], state: State) -> None:
        """`keys` are by device id. It goes on from the counters that `state` has seen."""
        self._site_name = site.settings.name
        self.keys = keys
        self._highest_seq: dict[str, float] = {}
        self._last_place: dict[str, tuple[float, float]] = {}  # (slot, seq)
        if not keys:
            return
        seen = zip(site.devices.ids, state.record.slot, state.record.seq, strict=True)
        for name, slot, seq in seen:
            if not math.isnan(seq):
                self._highest_seq[name] = seq
                self._last_place[name] = (-1 if math.isnan(slot) else slot, seq)

    def is_genuine(self, device_id: str, report: Report) -> bool:
        if report.mac is None or (key := self.keys.get(device_id)) is None:
            return False
        return hmac.compare_digest(report.mac, report_mac(key, self._site_name, device_id, report))

    def refusal(self, device_id: str, report: Report, slot: int) -> str | None:
        """Why a report that comes in `slot` is not admitted. One that is admitted is used up."""
        if device_id not in self.keys:
            return None
        if report.mac is None or report.seq is None:
            return "this device has a key, so its reports need mac and seq"
        if not self.is_genuine(device_id, report):
            return "its mac is wrong: it was altered or forged, or the device has another key"
        highest_seq = self._highest_seq.get(device_id, -1)
        if report.slot is None:
            if report.seq <= highest_seq:
                return f"a replay: without slot, seq must be above {highest_seq:.0f}"
        elif report.slot > slot:
            return "it is from a slot that has not begun"
        elif (report.slot, report.seq) <= self._last_place.get(device_id, (-1, -1)):
            return "a replay: its slot and seq are not past those already seen"
        else:
            self._last_place[device_id] = (report.slot, report.seq)
        self._highest_seq[device_id] = max(highest_seq, report.seq)
        return None
