"""Sites from files and from arrays."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pb_controller.files import load
from pb_controller.files.node_tables import read_site_devices
from pb_controller.files.scales import question_site
from pb_controller.files.tables.writer import write_table
from pb_controller.files.write import write_site
from pb_controller.model.beacons import Beacons
from pb_controller.model.site import Site
from pb_proto.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

FilePath: TypeAlias = str | os.PathLike[str]
NodeTable: TypeAlias = "FilePath | ArrayLike | Mapping[str, ArrayLike] | DataFrame"


def load_site(path: FilePath, settings: Mapping[str, Any] | None = None) -> Site:
    """Read a site file, or the `site.toml` of a folder, and every table that it names.

    `settings` overrides the file's, as `{"control.budget_w": 20}` or `{"control": {...}}`.
    """
    with _naming_settings():
        return load.load_site(Path(path), _dotted(settings or {}))


def make_site(
    devices: NodeTable,
    beacons: "NodeTable | None" = None,
    settings: Mapping[str, Any] | None = None,
) -> Site:
    """Build a site. Leave out `beacons` to have `plan` place them.

    Each table is an array of x, y and maybe z in metres; a DataFrame or a dict with the columns
    of a table file; or the path of such a file. Rows without an id get d0, d1, ... or b0, b1, ...
    """
    with TemporaryDirectory() as scratch, _naming_settings():
        # By way of files, so that arrays get every check that tables get.
        folder = Path(scratch)
        tables = {
            "devices": _as_file(devices, folder / "devices.csv"),
            "beacons": _as_file(beacons, folder / "beacons.csv"),
        }
        try:
            parsed = load.load_settings(None, _dotted(settings or {}) | tables, {"name": "site"})
            parsed, device_nodes = read_site_devices(parsed)
            beacon_nodes = Beacons.build([], np.zeros((0, 3)), parsed.beacon)
            if beacons is not None:
                beacon_nodes = load.read_beacons(parsed.beacons, parsed)
            site = load.assemble_site(parsed, device_nodes, beacon_nodes)
        except InputError as error:
            raise InputError(str(error).replace(scratch + os.sep, "")) from None
    question_site(site, Path("make_site"))
    return site


def save_site(site: Site, folder: FilePath) -> None:
    """Write the site as the commands read it. Files that were there are kept as backups."""
    write_site(site, Path(folder))


def as_site(site: Site | FilePath) -> Site:
    """A site that can be run."""
    loaded = site if isinstance(site, Site) else load_site(site)
    if not len(loaded.beacons):
        raise InputError("the site has no beacons yet; pb_controller.plan(site) places them")
    return loaded


@contextmanager
def _naming_settings() -> Iterator[None]:
    """The loader takes overrides for command-line flags, and says so in its errors."""
    try:
        yield
    except InputError as error:
        raise InputError(re.sub("^(command line:|--set) ", "settings: ", str(error))) from None


def _dotted(settings: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        if isinstance(value, Mapping) and "." not in name:
            flat |= {f"{name}.{key}": _plain(each) for key, each in value.items()}
        else:
            flat[name] = _plain(value)
    return flat


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _as_file(table: Any, path: Path) -> Path:
    if table is None:
        return path
    if isinstance(table, str | os.PathLike):
        return Path(table)
    kind = path.stem
    columns = _columns(table, kind)
    shapes = {np.shape(values) for values in columns.values()} - {()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1:
        raise InputError(f"{kind}: each column should be one value, or one for every row")
    columns.setdefault("id", [f"{kind[0]}{row}" for row in range(shape[0])])
    cells = [np.broadcast_to(np.asarray(each, dtype=object), shape) for each in columns.values()]
    # NaN is how pandas writes an empty cell.
    rows = ([None if cell != cell else cell for cell in row] for row in zip(*cells, strict=True))
    write_table(path, list(columns), rows)
    return path


def _columns(table: Any, kind: str) -> dict[str, Any]:
    if hasattr(table, "items"):
        if getattr(getattr(table, "index", None), "name", None) == "id":
            table = table.reset_index()
        return {str(name): values for name, values in table.items()}
    try:
        position_m = np.asarray(table, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{kind}: give rows of x, y and maybe z, all numbers") from None
    if position_m.ndim != 2 or position_m.shape[1] not in (2, 3):
        raise InputError(f"{kind}: give rows of x, y and maybe z, not shape {position_m.shape}")
    for row in np.flatnonzero(~np.isfinite(position_m).all(axis=1)):
        raise InputError(f"{kind}: row {row} is {position_m[row].tolist()}, which is no position")
    return dict(zip(("x_m", "y_m", "z_m"), position_m.T, strict=False))
