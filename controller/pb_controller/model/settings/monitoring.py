"""The settings of metrics, Home Assistant and the retained topics."""

from pydantic import (
    Field,
)

from pb_proto.section import Level, Section, Whole


class MetricsSettings(Section):
    port: Whole | None = Field(None, ge=1, le=65535)
    """Serves `/metrics` and `/healthz`; off when absent."""
    host: str = "127.0.0.1"
    """The address to serve them on."""


class HomeAssistantSettings(Section):
    enabled: bool = False
    """Publish Home Assistant discovery."""
    prefix: Level = "homeassistant"
    """Home Assistant's discovery prefix."""


class TelemetrySettings(Section):
    nodes_per_slot: Whole = Field(500, ge=0)
    """At most this many device topics, and as many beacon topics, are refreshed in a slot."""
