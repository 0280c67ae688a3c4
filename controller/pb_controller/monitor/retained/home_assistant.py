"""Home Assistant device discovery. The entities read the ordinary retained topics."""

import json
import re
from importlib.metadata import version
from typing import Any
from urllib.parse import unquote

from pb_controller.model.settings.site import Settings
from pb_controller.model.site import Site
from pb_controller.monitor.retained.nodes import nodes_of
from pb_proto.mqtt.messages import Request
from pb_proto.mqtt.telemetry import KINDS, NodeKind, TelemetryTopics

Component = dict[str, Any]


def _sensor(
    name: str, value: str, unit: str | None = None, device_class: str | None = None
) -> Component:
    measure = {"unit_of_measurement": unit, "device_class": device_class}
    return {
        "platform": "sensor",
        "name": name,
        "value_template": f"{{{{ {value} }}}}",
        "state_class": "measurement",
        **{key: given for key, given in measure.items() if given},
    }


def _problem(condition: str) -> Component:
    return {
        "platform": "binary_sensor",
        "name": "Trouble",
        "device_class": "problem",
        "value_template": f"{{{{ 'ON' if {condition} else 'OFF' }}}}",
    }


_REASON = {
    "platform": "sensor",
    "name": "Reason",
    "entity_category": "diagnostic",
    "value_template": "{{ value_json.reason[:255] or 'none' }}",  # a state's greatest length
}
_CONTROLLER = {
    "power": _sensor("Total power", "value_json.total_power_w | round(2)", "W", "power"),
    "lowest": _sensor(
        "Lowest battery", "value_json.min_energy_j | round(4)", "J", "energy_storage"
    ),
    "short": _sensor("Devices short", "value_json.devices_short"),
    "down": _sensor("Beacons down", "value_json.beacons_down"),
    "trouble": _problem(
        "value_json.devices_short or value_json.devices_silent"
        " or value_json.devices_distrusted or value_json.beacons_down"
    ),
}
_NODE: dict[NodeKind, dict[str, Component]] = {
    "beacon": {
        "power": _sensor("Power", "value_json.power_w", "W", "power"),
        "trouble": _problem("value_json.trouble"),
        "reason": _REASON,
    },
    "device": {
        "battery": _sensor(
            "Battery", "(100 * value_json.energy_j / value_json.capacity_j) | round", "%", "battery"
        ),
        "energy": _sensor("Energy", "value_json.energy_j", "J", "energy_storage"),
        "harvest": _sensor("Harvest", "(1000 * value_json.harvest_w) | round(4)", "mW", "power"),
        "empty": _sensor("Time to empty", "value_json.get('empty_in_s')", "s", "duration"),
        "trouble": _problem("value_json.trouble"),
        "reason": _REASON,
    },
}

# A node's figures are only guesses unless this holds. Its trouble and reason stay available.
_PRESENT: dict[NodeKind, str] = {
    "beacon": "not value_json.down",
    "device": "'silent' not in value_json.trouble",
}


class Discovery:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._topics = settings, TelemetryTopics(settings.name)
        self._prefix, self._stem = settings.home_assistant.prefix, f"pb_{_escaped(settings.name)}_"
        self._origin = {"name": "pb-controller", "sw_version": version("pb-controller")}
        self._online = {
            "topic": self._topics.controller_status,
            "value_template": "{{ value_json.state }}",
        }
        self.birth_topic = f"{self._prefix}/status"
        self.pattern = f"{self._prefix}/device/+/config"

    def controller(self) -> tuple[str, bytes]:
        """Topic and payload."""
        stop = {
            "platform": "switch",
            "name": "Emergency stop",
            "icon": "mdi:stop-circle",
            # Turning this switch off resumes radiation. Home Assistant leaves configuration
            # entities out when it turns off a whole area or device.
            "entity_category": "config",
            "command_topic": self._topics.request,
            "payload_on": Request(action="stop").encode().decode(),
            "payload_off": Request(action="resume").encode().decode(),
            "state_topic": self._topics.stop,
            "value_template": "{{ 'ON' if value_json.stopped else 'OFF' }}",
            "state_on": "ON",
            "state_off": "OFF",
        }
        device = {"name": f"{self._settings.name} controller", "model": "Controller"}
        return self._config(
            "controller", device, self._topics.summary, _CONTROLLER | {"stop": stop}
        )

    def node(self, kind: NodeKind, node_id: str) -> tuple[str, bytes]:
        device = {
            "name": f"{self._settings.name} {node_id}",
            "model": kind.capitalize(),
            "via_device": f"{self._stem}controller",
        }
        state_topic = self._topics.info(kind, node_id)
        present = {
            "topic": state_topic,
            "value_template": f"{{{{ 'online' if {_PRESENT[kind]} else 'offline' }}}}",
        }
        both = {"availability": [self._online, present], "availability_mode": "all"}
        components = {
            key: component | both if "state_class" in component else component
            for key, component in _NODE[kind].items()
        }
        return self._config(f"{kind}_{_escaped(node_id)}", device, state_topic, components)

    def is_ghost(self, topic: str, site: Site) -> bool:
        """Whether this entry is ours, and `site` has no use for it."""
        object_id, wanted = topic.split("/")[2], site.settings.home_assistant
        if not object_id.startswith(self._stem):
            return False
        if not wanted.enabled or wanted.prefix != self._prefix:
            return True
        kind, _, name = object_id.removeprefix(self._stem).partition("_")
        node_id = unquote(name.replace("-", "%"))
        return any(kind == each and node_id not in nodes_of(site, each).row_of for each in KINDS)

    def _config(
        self, name: str, device: dict[str, str], state_topic: str, components: dict[str, Component]
    ) -> tuple[str, bytes]:
        object_id = self._stem + name
        config = {
            "device": {"identifiers": [object_id], **device},
            "origin": self._origin,
            "availability": [self._online],
            "components": {
                key: {"unique_id": f"{object_id}_{key}", "state_topic": state_topic, **component}
                for key, component in components.items()
            },
        }
        return f"{self._prefix}/device/{object_id}/config", json.dumps(config).encode()


def _escaped(text: str) -> str:
    """Discovery ids allow letters, digits, `-` and `_`. No two texts may give the same id."""
    return re.sub(r"[^A-Za-z0-9]+", lambda found: "-" + found[0].encode().hex("-"), text)
