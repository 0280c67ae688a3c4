"""The two things that the journal stores: checkpoints to start from, and slots that follow."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pb_controller.core.inputs import Inputs
from pb_controller.core.slot import Outcome
from pb_controller.core.state import State
from pb_controller.store.packing import flatten, pack, rebuild, unpack
from pb_proto.arrays import Floats, Ints
from pb_proto.physics.harvester import Curve, MeasuredCurve, Sigmoid
from pb_proto.physics.waveform import Waveform
from pb_proto.site.nodes import Beacons, Devices
from pb_proto.site.settings import Settings
from pb_proto.site.site import Site


@dataclass(frozen=True, eq=False)
class SlotRecord:
    inputs: Inputs
    solver_turns: int  # how often the solver was told to keep going
    verdict: Ints
    setpoints: Waveform
    radiated_j: Floats  # per beacon, since the slot before
    delivered_j: Floats  # per device, since the slot before
    notes: list[dict[str, Any]]  # operators' requests, reloads and starts since then

    @staticmethod
    def of(inputs: Inputs, outcome: Outcome, turns: int, notes: list[Any]) -> "SlotRecord":
        seen = outcome.seen
        return SlotRecord(
            inputs, turns, seen.verdict, outcome.setpoints, seen.radiated_j, seen.delivered_j, notes
        )

    def packed(self) -> bytes:
        return pack(flatten(self, "slot"))

    @staticmethod
    def unpacked(body: bytes) -> "SlotRecord":
        return rebuild(SlotRecord, unpack(body), "slot")


def pack_checkpoint(site: Site, state: State) -> bytes:
    """The whole site goes in, so that old slots replay after its files have changed."""
    items = flatten(site.devices, "devices") | flatten(site.beacons, "beacons")
    items |= flatten(state, "state")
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
    items = unpack(packed)

    def named(prefix: str) -> dict[str, Any]:
        return {name[len(prefix) :]: v for name, v in items.items() if name.startswith(prefix)}

    curves: dict[str, Curve] = {"": Sigmoid()}
    site = Site(
        settings=Settings.model_validate(items["settings"]),
        devices=rebuild(Devices, items, "devices", ids=tuple(items["devices.ids"])),
        beacons=rebuild(Beacons, items, "beacons", ids=tuple(items["beacons.ids"])),
        curves=curves | {name: MeasuredCurve(*points) for name, points in named("curve.").items()},
        voltage_tables=named("volts."),
        measured_gains={(device, beacon): gain for device, beacon, gain in items["gains"]},
    )
    return site, rebuild(State, items, "state", warm_start=named("warm."))
