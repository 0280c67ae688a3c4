"""`pbctl schemas`."""

import json
from pathlib import Path
from typing import Annotated

import typer


def command(
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Write each schema to a file in this folder."),
    ] = None,
) -> None:
    """Print the JSON Schema of every MQTT payload."""
    from pb_controller.files.output import write_output
    from pb_controller.monitor.schemas import SUFFIX, payload_schemas

    schemas = payload_schemas()
    if output is None:
        print(json.dumps(schemas, indent=2))
        return
    output.mkdir(parents=True, exist_ok=True)
    for name, schema in schemas.items():
        write_output(output / f"{name}{SUFFIX}", f"{json.dumps(schema, indent=2)}\n".encode())
    typer.echo(f"{len(schemas)} schemas written to {output}", err=True)
