"""An operator's stop and overrides, in a file of their own so that no journal fault lifts them."""

import os
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

FILE_NAME = "holds.json"


class Override(BaseModel):
    power_w: float
    last_slot: int
    slots: int  # its whole length, which bounds it even if slot numbers start over


class Holds(BaseModel):
    version: Literal[1] = 1
    stopped: bool = False
    overrides: dict[str, Override] = {}


def load_holds(state_dir: Path) -> Holds:
    """Raises ValueError or OSError if there is a file and it cannot be read."""
    path = state_dir / FILE_NAME
    # Unlike Path.is_file, this takes a folder that we may not enter as having no file.
    present = os.path.isfile(path)  # noqa: PTH113
    return Holds.model_validate_json(path.read_bytes()) if present else Holds()


def save_holds(state_dir: Path, holds: Holds) -> None:
    state_dir.mkdir(parents=True, exist_ok=True)
    draft = state_dir / f"{FILE_NAME}.new"
    with draft.open("w") as file:
        file.write(holds.model_dump_json())
        file.flush()
        os.fsync(file.fileno())
    draft.replace(state_dir / FILE_NAME)
    folder = os.open(state_dir, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
