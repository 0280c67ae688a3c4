"""JSON Schemas of the payloads, made from the classes that check them."""

import importlib
import re
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

from pydantic.alias_generators import to_snake
from pydantic.json_schema import GenerateJsonSchema

from pb_proto.mqtt.messages import Message, Payload

SUFFIX = ".schema.json"
_PACKAGES = ("pb_proto", "pb_controller", "pb_emulator")
# Importing every module would need every extra.
_MAY_HOLD_PAYLOADS = re.compile(r"(?s)from pb_proto\.mqtt.*^class \w+\(", re.MULTILINE)


def payload_schemas() -> dict[str, dict[str, Any]]:
    """By name, for every subclass of Payload wherever it is defined."""
    for package in _PACKAGES:
        root = Path(str(files(package)))
        for path in sorted(root.rglob("*.py")):
            if _MAY_HOLD_PAYLOADS.search(path.read_text(encoding="utf-8")):
                parts = path.relative_to(root).with_suffix("").parts
                importlib.import_module(".".join((package, *parts)))
    schemas = {}
    for kind in sorted(set(_descendants(Payload)) - {Message}, key=lambda kind: kind.__name__):
        if (name := to_snake(kind.__name__).lstrip("_")) in schemas:
            raise ValueError(f"two payloads are called {kind.__name__}")
        schemas[name] = {"$schema": GenerateJsonSchema.schema_dialect, **kind.model_json_schema()}
    return schemas


def _descendants(kind: type[Payload]) -> Iterator[type[Payload]]:
    for child in kind.__subclasses__():
        if child.__module__.startswith(_PACKAGES):
            yield child
        yield from _descendants(child)
