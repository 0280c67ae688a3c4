"""Which of a site's nodes one process hosts."""

import re
from typing import Annotated

import numpy as np
import typer

from pb_controller.model.arrays import Ints
from pb_controller.model.nodes import Nodes
from pb_proto.errors import InputError

IdOption = Annotated[
    list[str] | None,
    typer.Option("--id", metavar="ID", help="Host this node; repeat for more. Default: all."),
]
ShareOption = Annotated[
    str | None,
    typer.Option(metavar="K/N", help="Split the nodes into N equal parts and host part K, from 1."),
]


def hosted_rows(nodes: Nodes, ids: list[str] | None, share: str | None) -> Ints:
    for name in ids or []:
        if name not in nodes.row_of:
            raise InputError(f"--id {name}: the site has no such node")
    rows: Ints = np.unique([nodes.row_of[name] for name in ids or nodes.ids])
    if share is None:
        return rows
    parts = re.fullmatch(r"(\d{1,6})/(\d{1,6})", share)
    if parts is None or not 1 <= int(parts[1]) <= int(parts[2]) <= len(rows):
        raise InputError(f"--share {share}: write K/N, with 1 <= K <= N <= {len(rows)}")
    return np.array_split(rows, int(parts[2]))[int(parts[1]) - 1]
