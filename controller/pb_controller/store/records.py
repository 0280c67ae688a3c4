"""The body of a journal block: what went into one slot, and what came out."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from pb_controller.core.inputs import Inputs
from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.battery import in_outage
from pb_controller.model.waveform import Waveform
from pb_controller.store.packing import flatten, pack, rebuild, unpack
from pb_proto.ledger.blocks import digest, statement

if TYPE_CHECKING:  # Reading records should not take the time to import the solvers.
    from pb_controller.core.slot import Outcome
    from pb_controller.core.state import State


@dataclass(frozen=True, eq=False)
class Condition:
    """How the nodes were at the end of a slot, for the history."""

    # Per device:
    empty: Flags  # its reading, or else its estimate, is below one slot's mean draw
    silent: Flags
    short: Flags  # it is given less than it needs
    distrusted: Flags
    # Per beacon:
    down: Flags

    @staticmethod
    def of(outcome: "Outcome") -> "Condition":
        from pb_controller.core.troubles import Trouble

        devices = outcome.site.devices
        slot_draw_j = devices.mean_draw_w * outcome.site.settings.control.slot_s
        trouble = outcome.state.service.trouble
        return Condition(
            empty=in_outage(outcome.seen.energy_j, slot_draw_j) & ~devices.is_tag,
            silent=trouble & Trouble.SILENT.value > 0,
            short=trouble & Trouble.SHORT.value > 0,
            distrusted=trouble & Trouble.DISTRUSTED.value > 0,
            down=outcome.state.fleet.down,
        )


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
    condition: Condition | None = None  # format 1 has none

    @staticmethod
    def of(
        before: "State",
        inputs: Inputs,
        outcome: "Outcome",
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
            condition=Condition.of(outcome),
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
