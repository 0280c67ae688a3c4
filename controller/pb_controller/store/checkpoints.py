"""A checkpoint: the site and the state just before a slot, from which the journal can be replayed.

The whole site goes in, so that old slots replay after its files have changed. Only the broker's
settings are left out, since they may hold a password.
"""

from dataclasses import fields
from functools import cached_property, reduce
from typing import Any, TypeVar

import numpy as np
from pydantic import ValidationError

from pb_controller.core.state import State, initial_state
from pb_controller.model.beacons import Beacons
from pb_controller.model.devices import Devices
from pb_controller.model.harvester import Curve, MeasuredCurve, Sigmoid
from pb_controller.model.settings.site import Settings
from pb_controller.model.site import Site
from pb_controller.store.journal import FORMAT_VERSION
from pb_controller.store.migration import state_from_format_1, stored_format
from pb_controller.store.packing import Damaged, flatten, named, pack, rebuild, unpack
from pb_proto.section import Section

Kind = TypeVar("Kind", Devices, Beacons)

# These fields of `Site` have a layout of their own. Any other is stored by `flatten`.
_OWN_LAYOUT = ("settings", "curves", "voltage_tables", "measured_gains")


def pack_checkpoint(site: Site, state: State) -> bytes:
    return pack(_site_items(site) | flatten(state, "state"))


def _site_items(site: Site) -> dict[str, Any]:
    items: dict[str, Any] = {"format": FORMAT_VERSION}
    for entry in fields(site):
        if entry.name not in _OWN_LAYOUT:
            items |= flatten(getattr(site, entry.name), entry.name)
    items["settings"] = site.settings.model_dump(mode="json", exclude={"mqtt"})
    items["gains"] = [[*link, gain] for link, gain in site.measured_gains.items()]
    items |= {f"volts.{name}": table for name, table in site.voltage_tables.items()}
    items |= {
        f"curve.{name}": np.array([curve.points_in_w, curve.points_out_w])
        for name, curve in site.curves.items()
        if isinstance(curve, MeasuredCurve)
    }
    return items


class Checkpoint:
    """Its parts are made when asked for: checking signatures takes no more than the ids."""

    def __init__(self, packed: bytes) -> None:
        self.items = unpack(packed)
        self.format = stored_format(self.items)
        try:
            self.device_ids: tuple[str, ...] = tuple(self.items["devices.ids"])
            self.beacon_ids: tuple[str, ...] = tuple(self.items["beacons.ids"])
        except KeyError as error:
            raise Damaged(f"a checkpoint lacks {error.args[0]}") from None

    def is_of(self, site: Site) -> bool:
        """Whether `site` is the stored one, to the bit."""
        stored = {name: item for name, item in self.items.items() if not name.startswith("state.")}
        return pack(stored) == pack(_site_items(site))

    @cached_property
    def settings(self) -> Settings:
        """Without the keys that this release no longer has."""
        stored = self.items["settings"]
        try:
            return Settings.model_validate(stored)
        except ValidationError as error:
            for problem in error.errors():
                *path, key = problem["loc"] or ("",)
                if problem["type"] != "extra_forbidden":
                    raise Damaged(f"its setting {key} cannot be read: {problem['msg']}") from None
                section = reduce(lambda table, step: table[step], path, stored)
                del section[key]
        return Settings.model_validate(stored)

    @cached_property
    def site(self) -> Site:
        items = self.items
        curves: dict[str, Curve] = {"": Sigmoid()}
        curves |= {name: MeasuredCurve(*points) for name, points in named(items, "curve.").items()}
        return rebuild(
            Site,
            {f"site.{name}": item for name, item in items.items()},
            "site",
            settings=self.settings,
            devices=self._nodes(Devices, "devices", self.settings.device),
            beacons=self._nodes(Beacons, "beacons", self.settings.beacon),
            curves=curves,
            voltage_tables=named(items, "volts."),
            measured_gains={(device, beacon): gain for device, beacon, gain in items["gains"]},
        )

    @cached_property
    def state(self) -> State:
        """What an older release did not store starts as on a new site."""
        if self.format == 1:
            return state_from_format_1(self.site, self.items)
        try:
            return rebuild(State, self.items, "state")
        except Damaged:  # A fresh state takes the site's gains to make, so it is not the first try.
            return rebuild(State, flatten(initial_state(self.site), "state") | self.items, "state")

    def _nodes(self, kind: type[Kind], prefix: str, shared: Section) -> Kind:
        """A column that is newer than the checkpoint takes its value from the `shared` section."""
        plain = kind.build(self.items[f"{prefix}.ids"], self.items[f"{prefix}.position_m"], shared)
        return rebuild(kind, flatten(plain, prefix) | self.items, prefix)
