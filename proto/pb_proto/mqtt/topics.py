"""Topic names. docs/protocol.md says who sends what on each."""

import unicodedata

MAX_LEVEL_BYTES = 128
DROPPED_TOPIC = "$SYS/broker/publish/messages/dropped"  # Mosquitto's count of lost messages


def check_level(text: str) -> str:
    """Return `text` if it can be one level of a topic; else raise ValueError with the cause."""
    if not text or text != text.strip():
        raise ValueError("is empty, or starts or ends with a space")
    for character in text:
        if character in "/+#" or unicodedata.category(character) in ("Cc", "Cs", "Cn", "Zl", "Zp"):
            raise ValueError(f"holds {character!r}, which cannot be part of an MQTT topic level")
    if len(text.encode()) > MAX_LEVEL_BYTES:
        raise ValueError(f"is longer than {MAX_LEVEL_BYTES} bytes")
    return text


class Topics:
    """Every topic of one site. Pass "+" as an id to subscribe to all of a kind."""

    def __init__(self, site_name: str) -> None:
        self.root = f"pb/{site_name}"
        self.slot = f"{self.root}/slot"
        self.summary = f"{self.root}/summary"
        self.event = f"{self.root}/event"
        self.controller_status = f"{self.root}/controller/status"
        self.request = f"{self.root}/controller/request"
        self.reply = f"{self.root}/controller/reply"
        self.stop = f"{self.root}/controller/stop"

    def battery(self, device_id: str) -> str:
        return f"{self.root}/device/{device_id}/battery"

    def packet(self, device_id: str) -> str:
        return f"{self.root}/device/{device_id}/packet"

    def batteries(self, gateway_id: str) -> str:
        return f"{self.root}/gateway/{gateway_id}/batteries"

    def device_info(self, device_id: str) -> str:
        return f"{self.root}/device/{device_id}/info"

    def setpoint(self, beacon_id: str) -> str:
        return f"{self.root}/beacon/{beacon_id}/set"

    def beacon_state(self, beacon_id: str) -> str:
        return f"{self.root}/beacon/{beacon_id}/state"

    def beacon_status(self, beacon_id: str) -> str:
        return f"{self.root}/beacon/{beacon_id}/status"

    def heard(self, beacon_id: str) -> str:
        return f"{self.root}/beacon/{beacon_id}/heard"

    def sign(self, beacon_id: str) -> str:
        return f"{self.root}/beacon/{beacon_id}/sign"

    def signed(self, beacon_id: str) -> str:
        return f"{self.root}/beacon/{beacon_id}/signed"

    def head(self, beacon_id: str) -> str:
        return f"{self.root}/beacon/{beacon_id}/head"

    def beacon_info(self, beacon_id: str) -> str:
        return f"{self.root}/beacon/{beacon_id}/info"


def node_id(topic: str) -> str:
    """The id in a device's, gateway's or beacon's topic."""
    return topic.split("/", 4)[3]
