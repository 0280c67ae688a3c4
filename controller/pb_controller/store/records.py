"""The two things that the journal stores: checkpoints to start from, and slots that follow."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, TypeVar, cast

import numpy as np
from pydantic import ValidationError

from pb_controller.core.inputs import Inputs
from pb_controller.core.slot import Outcome
from pb_controller.core.state import State, initial_state
from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.beacons import Beacons
from pb_controller.model.devices import Devices
from pb_controller.model.harvester import Curve, MeasuredCurve, Sigmoid
from pb_controller.model.settings.site import Settings
from pb_controller.model.site import Site
from pb_controller.model.waveform import Waveform
from pb_controller.model.zones import ZoneMap
from pb_controller.store.packing import Damaged, flatten, pack, rebuild, unpack
from pb_proto.ledger.blocks import digest, statement
from pb_proto.section import Section

Kind = TypeVar("Kind", Devices, Beacons)


@dataclass(frozen=True, eq=False)
class Relayed:
    """The `heard` messages of a slot, word for word, and what the beacons were suspected of."""

    beacon: list[int] = field(default_factory=list)
    payload: list[str] = field(default_factory=list)
    suspicion: Floats | None = None  # (beacons, charges); see ledger/suspicion.py


@dataclass(frozen=True, eq=False)
class SlotRecord:
    inputs: Inputs
    solver_turns: int  # how often the solver was told to keep going
    verdict: Ints
    setpoints: Waveform
    radiated_j: Floats  # per beacon, since the slot before
    delivered_j: Floats  # per device, since the slot before
    notes: list[dict[str, Any]]  # operators' requests, reloads and starts since then
    applied_slot: int  # the slot before
    applied: Waveform  # what its setpoints came to, as `radiated_j` counts them
    relayed: Relayed = field(default_factory=Relayed)

    @staticmethod
    def of(
        before: State,
        inputs: Inputs,
        outcome: Outcome,
        turns: int,
        notes: list[Any],
        relayed: Relayed | None = None,
    ) -> "SlotRecord":
        seen = outcome.seen
        return SlotRecord(
            inputs=inputs,
            solver_turns=turns,
            verdict=seen.verdict,
            setpoints=outcome.setpoints,
            radiated_j=seen.radiated_j,
            delivered_j=seen.delivered_j,
            notes=notes,
            applied_slot=before.slot,
            applied=Waveform(seen.state.fleet.level_w, before.fleet.duty),
            relayed=relayed or Relayed(),
        )

    def statements(self, beacon_ids: Sequence[str]) -> list[str]:
        """What this record says of each beacon, in the form that the beacon countersigns."""
        digests = defaultdict(list)
        for row, payload in zip(self.relayed.beacon, self.relayed.payload, strict=True):
            digests[row].append(digest(payload.encode()))
        powers = zip(beacon_ids, self.applied.level_w, self.applied.duty, strict=True)
        return [
            statement(name, self.applied_slot, level_w, duty, digests[row])
            for row, (name, level_w, duty) in enumerate(powers)
        ]

    def packed(self) -> bytes:
        return pack(flatten(self, "slot"))

    @staticmethod
    def unpacked(body: bytes) -> "SlotRecord":
        return rebuild(SlotRecord, unpack(body), "slot")


def pack_checkpoint(site: Site, state: State) -> bytes:
    """The whole site goes in, so that old slots replay after its files have changed."""
    items = flatten(site.devices, "devices") | flatten(site.beacons, "beacons")
    items |= flatten(state, "state") | (flatten(site.zones, "zones") if site.zones else {})
    items |= {f"warm.{name}": array for name, array in items.pop("state.warm_start").items()}
    items |= {f"volts.{name}": table for name, table in site.voltage_tables.items()}
    items |= {
        f"curve.{name}": np.array([curve.points_in_w, curve.points_out_w])
        for name, curve in site.curves.items()
        if isinstance(curve, MeasuredCurve)
    }
    items["settings"] = site.settings.model_dump(mode="json", exclude={"mqtt"})
    items["gains"] = [[*link, gain] for link, gain in site.measured_gains.items()]
    return pack(items)


def unpack_checkpoint(packed: bytes) -> tuple[Site, State]:
    """What an older release did not store starts as on a new site."""
    items = unpack(packed)

    def named(prefix: str) -> dict[str, Any]:
        return {name[len(prefix) :]: v for name, v in items.items() if name.startswith(prefix)}

    def nodes(kind: type[Kind], prefix: str, shared: Section) -> Kind:
        plain = kind.build(items[f"{prefix}.ids"], items[f"{prefix}.position_m"], shared)
        return rebuild(kind, flatten(plain, prefix) | items, prefix, ids=plain.ids)

    settings = _known_settings(items["settings"])
    curves: dict[str, Curve] = {"": Sigmoid()}
    site = Site(
        settings=settings,
        devices=nodes(Devices, "devices", settings.device),
        beacons=nodes(Beacons, "beacons", settings.beacon),
        curves=curves | {name: MeasuredCurve(*points) for name, points in named("curve.").items()},
        voltage_tables=named("volts."),
        measured_gains={(device, beacon): gain for device, beacon, gain in items["gains"]},
        zones=rebuild(ZoneMap, items, "zones") if named("zones.") else None,
    )
    try:
        return site, rebuild(State, items, "state", warm_start=named("warm."))
    except Damaged:  # A fresh state takes the site's gains to make, so it is not the first try.
        items = flatten(initial_state(site), "state") | items
        return site, rebuild(State, items, "state", warm_start=named("warm."))


def _known_settings(stored: dict[str, Any]) -> Settings:
    """Without the keys that this release no longer has."""
    try:
        return Settings.model_validate(stored)
    except ValidationError as error:
        for problem in error.errors():
            *path, key = problem["loc"] or ("",)
            if problem["type"] != "extra_forbidden":
                raise Damaged(f"its setting {key} cannot be read: {problem['msg']}") from None
            del reduce(lambda section, step: section[step], path, cast(Any, stored))[key]
    return Settings.model_validate(stored)
