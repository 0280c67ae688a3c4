"""Merge the copies that beacons relay into one report each. No I/O and no clock.

A report is passed on in the slot in which it first comes. Its witnesses are judged some slots
later, so that a copy that was merely slow counts as neither withheld nor invented.
"""

from collections import Counter, deque
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from pb_controller.core.validate import MAX_LATE_SLOTS
from pb_controller.ledger.authenticity import Authenticator
from pb_controller.ledger.cases import Case, Version
from pb_controller.ledger.suspicion import Suspicion
from pb_controller.model.arrays import Flags
from pb_controller.model.site import Site
from pb_proto.mqtt.messages import Event, Heard, HeardReport

_Key = tuple[int, int | None, int]  # the device's row, slot and seq


@dataclass
class Merged:
    reports: list[HeardReport] = field(default_factory=list)  # oldest first
    refusals: list[tuple[str, str]] = field(default_factory=list)  # a device's id, and why
    events: list[Event] = field(default_factory=list)


class Merger:
    """For one set of nodes; they may move."""

    def __init__(self, site: Site, authenticator: Authenticator) -> None:
        self.suspicion = Suspicion(site)
        self._authenticator = authenticator
        self._cases: dict[_Key, Case] = {}
        self._opened: deque[list[_Key]] = deque()  # by slot

    def merge(
        self,
        site: Site,
        messages: Iterable[tuple[int, Heard]],
        down: Flags,
        direct: Collection[str] = (),
    ) -> Merged:
        """One slot's messages, each with its beacon's row. `direct` devices needed no relay."""
        merged = Merged()
        touched = {}
        self._opened.append([])
        for beacon, heard in messages:
            self.suspicion.listens[beacon] = True
            for report in heard.reports:
                if (device := site.devices.row_of.get(report.id)) is None:
                    merged.refusals.append((report.id, "no device of this site has that id"))
                    continue
                key = (device, report.slot, report.seq)
                touched[key] = self._file(key, beacon, report)
        self._pass_on([case for case in touched.values() if not case.passed_on], direct, merged)
        if len(self._opened) > MAX_LATE_SLOTS:
            closed = [self._cases.pop(key) for key in self._opened.popleft()]
            merged.events = self.suspicion.weigh(site, closed, down) if closed else []
        return merged

    def _file(self, key: _Key, beacon: int, report: HeardReport) -> Case:
        if (case := self._cases.get(key)) is None:
            case = self._cases[key] = Case(key[0], report.slot)
            self._opened[-1].append(key)
        if beacon not in case.witnesses:  # only its first copy counts
            values = (report.energy_j, report.voltage_v, report.active, report.mac)
            content = (*values, report.x, report.y, report.z)
            if content not in case.versions:
                genuine = self._authenticator.is_genuine(report.id, report)
                case.versions[content] = Version(report, genuine)
            case.versions[content].verdicts[beacon] = report.verdict
            case.witnesses.add(beacon)
        return case

    def _pass_on(self, cases: list[Case], direct: Collection[str], merged: Merged) -> None:
        """Add each case's winning version to `merged`, unless most of its witnesses object."""
        liars = self.suspicion.liars()
        well_heard = {case.device for case in cases if case.confirmed}
        for case in cases:
            # A copy that one beacon alone relayed is used only if the device has no better report.
            if case.device in well_heard and not case.confirmed:
                continue
            if (found := case.truth(liars)) is None:
                continue
            version, verdicts = found
            if version.report.id in direct:
                continue
            # A forgery must not use up the report whose true copy is still on its way.
            case.passed_on = version.genuine or version.report.id not in self._authenticator.keys
            objections = Counter(said for said in verdicts if said != "ok")
            if objections.total() >= 2 and 2 * objections.total() > len(verdicts):
                said = objections.most_common(1)[0][0].replace("_", " ")
                reason = (
                    f"{objections.total()} of the {len(verdicts)} beacons that heard it say: {said}"
                )
                merged.refusals.append((version.report.id, reason))
            else:
                merged.reports.append(version.report)
        merged.reports.sort(key=lambda report: (report.slot or 0, report.seq))
