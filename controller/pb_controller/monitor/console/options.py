"""What the operator's commands share on the command line."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pb_controller.process.cli import overrides

if TYPE_CHECKING:
    from pb_controller.model.settings.site import Settings


def _checked_timeout(value: float) -> float:
    if not 0 < value <= 3600:
        raise typer.BadParameter("give more than 0 and at most 3600 seconds")
    return value


TimeoutOption = Annotated[
    float,
    typer.Option(
        callback=_checked_timeout, help="Seconds to wait for the broker, and for an answer."
    ),
]


def read_settings(
    site: Path, host: str | None, port: int | None, pairs: list[str] | None
) -> "Settings":
    """Without the tables, which may be large, half edited, or on another machine."""
    from pb_controller.files.sources import load_settings

    return load_settings(site, overrides(pairs, mqtt__host=host, mqtt__port=port))
