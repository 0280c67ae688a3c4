"""A case: all the copies of one report, as different beacons relayed it."""

from collections.abc import Collection
from dataclasses import dataclass, field

from pb_proto.mqtt.messages import HeardReport


@dataclass(eq=False)
class Version:
    """Copies that agree in every value."""

    report: HeardReport
    genuine: bool  # its mac proves it
    verdicts: dict[int, str] = field(default_factory=dict)  # by the row of the relaying beacon


@dataclass(eq=False)
class Case:
    device: int  # its row
    slot: int | None  # as the report states it
    versions: dict[tuple[object, ...], Version] = field(default_factory=dict)
    witnesses: set[int] = field(default_factory=set)  # the rows of the beacons that relayed it
    passed_on: bool = False  # to the core, or refused for good

    @property
    def confirmed(self) -> bool:
        """Whether the device surely sent something: it takes two lying beacons to fake this."""
        return len(self.witnesses) > 1 or any(v.genuine for v in self.versions.values())

    def truth(self, ignored: Collection[int] = ()) -> tuple[Version, list[str]] | None:
        """The genuine version or else the commonest, with its verdicts. None in a tie.

        The beacons in the rows `ignored` have no vote.
        """
        ranked = [
            (version, [said for row, said in version.verdicts.items() if row not in ignored])
            for version in self.versions.values()
        ]
        ranked.sort(key=lambda pair: (pair[0].genuine, len(pair[1])), reverse=True)
        best, verdicts = ranked[0]
        runner_up = len(ranked[1][1]) if len(ranked) > 1 else 0
        return (best, verdicts) if best.genuine or len(verdicts) > runner_up else None
