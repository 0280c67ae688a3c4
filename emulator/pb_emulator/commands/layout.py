"""`pbemu layout`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from pb_controller.files.load import MAX_DEVICES
from pb_controller.files.tables.writer import write_table
from pb_controller.model.settings.places import MAX_COORDINATE_M
from pb_controller.process.cli import SeedOption
from pb_emulator.world.layout import PAPER_DEVICES, LayoutKind, floor_m, make_layout
from pb_proto.errors import InputError

_SHORTEST_SIDE_M = 0.001
_SIDE_HELP = "In metres. When absent, there are 64 devices to 30 x 15 m."


def command(
    devices: Annotated[int, typer.Option(min=1, max=MAX_DEVICES, help="How many.")] = PAPER_DEVICES,
    width: Annotated[float | None, typer.Option(help=_SIDE_HELP)] = None,
    depth: Annotated[float | None, typer.Option(help=_SIDE_HELP)] = None,
    kind: Annotated[LayoutKind, typer.Option(help="How they are spread.")] = "uniform",
    seed: SeedOption = 0,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The file; stdout when absent.")
    ] = None,
) -> None:
    """Make a table of devices, for `pbctl plan`."""
    _check_sides(width, depth)
    width_m, depth_m = floor_m(devices, width, depth)
    _check_sides(width_m, depth_m)
    digits = max(len(str(devices - 1)), 2)
    position_m = make_layout(devices, width_m, depth_m, seed, kind).tolist()
    rows = ((f"d{n:0{digits}}", f"{x:.3f}", f"{y:.3f}") for n, (x, y) in enumerate(position_m))
    write_table(output or sys.stdout, ("id", "x", "y"), rows)


def _check_sides(*sides_m: float | None) -> None:
    if not all(side is None or _SHORTEST_SIDE_M <= side <= MAX_COORDINATE_M for side in sides_m):
        span = f"{_SHORTEST_SIDE_M} to {MAX_COORDINATE_M:,.0f} m"
        raise InputError(f"--width and --depth should each be from {span}")
