"""Home Assistant device discovery. The entities read the ordinary retained topics."""

import json
import math
import re
from importlib.metadata import version
from typing import Any
from urllib.parse import unquote

from pb_controller.model.site import Site
from pb_controller.monitor.retained.nodes import nodes_of
from pb_controller.planning.supply import has_supply_model
from pb_proto.mqtt.messages import Request
from pb_proto.mqtt.telemetry import KINDS, NodeKind, TelemetryTopics

Component = dict[str, Any]


def _sensor(
    name: str, value: str, unit: str | None = None, device_class: str | None = None, digits: int = 0
) -> Component:
    """`digits` are those after the point. Home Assistant would show 0.44 J as 0 J."""
    measure = {"unit_of_measurement": unit, "device_class": device_class}
    return {
        "platform": "sensor",
        "name": name,
        "value_template": f"{{{{ {value} }}}}",
        "state_class": "measurement",
        "suggested_display_precision": digits,
        **{key: given for key, given in measure.items() if given},
    }


def _energy_sensor(name: str, value: str, capacity_j: float) -> Component:
    """With the digits to show a thousandth of the capacity."""
    digits = max(math.ceil(3 - math.log10(capacity_j)), 0)
    return _sensor(name, value, "J", "energy_storage", digits)


def _if_known(value: str) -> str:
    """Home Assistant shows None as unknown."""
    return f"{value} if value_json.get('basis') != 'assumed' else None"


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
    "power": _sensor("Total power", "value_json.total_power_w | round(3)", "W", "power", 2),
    "short": _sensor("Devices short", "value_json.devices_short"),
    "down": _sensor("Beacons down", "value_json.beacons_down"),
    "alarmed": _sensor("Beacons over their setpoints", "value_json.beacons_alarmed"),
    "trouble": _problem(
        "value_json.devices_short or value_json.devices_silent"
        " or value_json.devices_distrusted or value_json.beacons_down"
        " or value_json.beacons_alarmed"
    ),
}
_ANY_NODE = {"trouble": _problem("value_json.trouble"), "reason": _REASON}
_BEACON_POWER = _sensor("Power", "value_json.power_w", "W", "power", 2)
_SUPPLY = _sensor("Supply power", "value_json.get('supply_w')", "W", "power", 1)
_HARVEST = _sensor("Harvest", "(1000 * value_json.harvest_w) | round(4)", "mW", "power", 3)
_BATTERY = _sensor(
    "Battery",
    _if_known("(100 * value_json.energy_j / value_json.capacity_j) | round"),
    "%",
    "battery",
)
_TIME_TO_EMPTY = _sensor(
    "Time to empty", _if_known("value_json.get('empty_in_s')"), "s", "duration"
)
_TAG_INTERVAL = _sensor("Heard every", "value_json.get('heard_interval_s')", "s", "duration", 1)

# A node's figures are available while this holds. Its trouble and reason always are.
_PRESENT: dict[NodeKind, str] = {
    "beacon": "not value_json.down",
    "device": "'silent' not in value_json.trouble",
}


class Discovery:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._settings = settings = site.settings
        self._topics = TelemetryTopics(settings.name)
        self._prefix = settings.home_assistant.prefix
        self._stem = f"pb_{_escaped(settings.name)}_"
        self._has_supply = has_supply_model(site.beacons)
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
        components = _CONTROLLER | {"stop": stop}
        if self._has_supply:
            components["supply"] = _SUPPLY
        devices = self._site.devices
        if len(capacities_j := devices.capacity_j[~devices.is_tag]):
            # The summary's figure is only assumed while no device is heard.
            unheard = "[value_json.devices_silent, value_json.get('devices_unheard', 0)] | max"
            heard = f"({unheard}) < value_json.devices"
            lowest = f"value_json.min_energy_j | round(6) if {heard} else None"
            components["lowest"] = _energy_sensor("Lowest battery", lowest, capacities_j.min())
        return self._config("controller", device, self._topics.summary, components)

    def node(self, kind: NodeKind, row: int) -> tuple[str, bytes]:
        """Topic and payload."""
        node_id = nodes_of(self._site, kind).ids[row]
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
        components = {key: sensor | both for key, sensor in self._figures(kind, row).items()}
        components |= _ANY_NODE
        return self._config(f"{kind}_{_escaped(node_id)}", device, state_topic, components)

    def is_obsolete(self, topic: str, site: Site) -> bool:
        """Whether this entry is ours, and `site` has no use for it."""
        object_id = topic.split("/")[2]
        wanted = site.settings.home_assistant
        if not object_id.startswith(self._stem):
            return False
        if not wanted.enabled or wanted.prefix != self._prefix:
            return True
        kind, _, name = object_id.removeprefix(self._stem).partition("_")
        node_id = unquote(name.replace("-", "%"))
        return any(kind == each and node_id not in nodes_of(site, each).row_of for each in KINDS)

    def _figures(self, kind: NodeKind, row: int) -> dict[str, Component]:
        if kind == "beacon":
            return {"power": _BEACON_POWER} | ({"supply": _SUPPLY} if self._has_supply else {})
        devices = self._site.devices
        if devices.is_tag[row]:
            return {"interval": _TAG_INTERVAL, "harvest": _HARVEST}
        return {
            "battery": _BATTERY,
            "energy": _energy_sensor(
                "Energy", _if_known("value_json.energy_j"), devices.capacity_j[row]
            ),
            "harvest": _HARVEST,
            "empty": _TIME_TO_EMPTY,
        }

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
