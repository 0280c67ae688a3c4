"""What a period came to: energy, cost, and how well each device was served."""

from dataclasses import dataclass, field

import numpy as np

from pb_controller.model.arrays import Floats
from pb_controller.model.beacons import Beacons
from pb_controller.model.site import Site
from pb_controller.planning.supply import has_supply_model
from pb_controller.store.history.rollup import Beacon, Detail, Device
from pb_controller.store.history.timeline import (
    Timeline,
    Values,
    beacon_values,
    device_values,
    site_values,
)
from pb_controller.store.times import show_local

J_PER_KWH = 3.6e6
WORST_DEVICES = 5
# Sums of stored values differ from the site's own by rounding; more than this is another period.
_ROUNDING = 1e-4


@dataclass
class Report:
    site: Values
    devices: dict[str, Values] = field(default_factory=dict)
    beacons: dict[str, Values] = field(default_factory=dict)
    worst_devices: list[str] = field(default_factory=list)  # worst first
    notes: list[str] = field(default_factory=list)


def make_report(timeline: Timeline, site: Site | None, tariff_per_kwh: float | None) -> Report:
    """Of the site, and of its nodes or the timeline's one. `site` gives today's supply figures."""
    summary = timeline.summary
    if summary is None:
        return Report({})
    radiated_kwh = summary.radiated_j / J_PER_KWH
    report = Report(
        site_values(summary)
        | {
            "slots": summary.slots,
            "controlled_s": summary.watched_s,
            "stopped_s": summary.stopped_s,
            "no_control_s": sum(o.duration_s for o in timeline.outages if o.node_id is None),
            "radiated_kwh": radiated_kwh,
            "supply_kwh": None,
            "tariff_per_kwh": tariff_per_kwh,
            "cost": None,
        }
    )
    detail = timeline.detail
    if detail is None:
        report.notes.append("Only the site's totals are left of this period: see history.max_mb.")
        return report

    supply_kwh = None if site is None else _supply_kwh(detail, site)
    if supply_kwh is not None:
        # The nodes' sums can cover more than the period; the site's are by the hour.
        detailed_kwh = float(detail.beacons[Beacon.RADIATED_J].sum()) / J_PER_KWH
        share = radiated_kwh / detailed_kwh if detailed_kwh else 0.0
        report.site["supply_kwh"] = total_kwh = share * float(supply_kwh.sum())
        report.site["cost"] = None if tariff_per_kwh is None else tariff_per_kwh * total_kwh
    elif site is not None and timeline.node_id is None:
        report.notes.append("Supply energy and cost need `idle_w` and `efficiency` in [beacon].")
    if abs(detail.devices[Device.WATCHED_S].sum() / summary.device_s - 1) > _ROUNDING:
        report.notes.append(
            f"To save space the nodes' figures were merged or dropped. They cover "
            f"{show_local(detail.start_unix_s)} to {show_local(detail.end_unix_s)}, and supply "
            "energy is scaled from them."
        )
    _add_nodes(report, detail, timeline.node_id, supply_kwh, tariff_per_kwh)
    return report


def _add_nodes(
    report: Report,
    detail: Detail,
    node_id: str | None,
    supply_kwh: Floats | None,
    tariff_per_kwh: float | None,
) -> None:
    for name, own in zip(detail.roster.device_ids, detail.devices.T.tolist(), strict=True):
        if node_id in (None, name):
            report.devices[name] = device_values(own) | {
                "delivered_j": own[Device.DELIVERED_J],
                "empty_s": own[Device.EMPTY_S],
                "silent_s": own[Device.SILENT_S],
                "short_s": own[Device.SHORT_S],
                "distrusted_s": own[Device.DISTRUSTED_S],
            }
    for column, name in enumerate(detail.roster.beacon_ids):
        if node_id in (None, name):
            own = detail.beacons[:, column].tolist()
            own_kwh = None if supply_kwh is None else float(supply_kwh[column])
            priced = own_kwh is not None and tariff_per_kwh is not None
            report.beacons[name] = beacon_values(own) | {
                "radiated_kwh": own[Beacon.RADIATED_J] / J_PER_KWH,
                "supply_kwh": own_kwh,
                "cost": (own_kwh or 0.0) * (tariff_per_kwh or 0.0) if priced else None,
                "on_s": own[Beacon.ON_S],
                "down_s": own[Beacon.DOWN_S],
            }
    if node_id is None:
        ranked = sorted(report.devices, key=lambda name: _standing(report.devices[name]))
        report.worst_devices = ranked[:WORST_DEVICES]


def _standing(device: Values) -> tuple[float, float, float]:
    """Lowest first: by availability, then time short or distrusted, then the lowest reading."""
    troubled_s = (device["short_s"] or 0.0) + (device["distrusted_s"] or 0.0)
    lowest_j = device["min_energy_j"]
    return device["availability"] or 0.0, -troubled_s, np.inf if lowest_j is None else lowest_j


def _supply_kwh(detail: Detail, site: Site) -> Floats | None:
    """Per beacon, by the site's present `idle_w` and `efficiency`; None if it states neither.

    A beacon that has since been removed takes those of `[beacon]`.
    """
    if not has_supply_model(site.beacons):
        return None
    ids = detail.roster.beacon_ids
    beacons = Beacons.build(ids, np.zeros((len(ids), 3)), site.settings.beacon)
    for column, name in enumerate(ids):
        if (row := site.beacons.row_of.get(name)) is not None:
            beacons.idle_w[column] = site.beacons.idle_w[row]
            beacons.efficiency[column] = site.beacons.efficiency[row]
    # The draw is linear in the level, so the mean level while on gives the exact sum.
    on_s = np.maximum(detail.beacons[Beacon.ON_S], 1e-9)
    supply_j: Floats = on_s * beacons.supply_w(detail.beacons[Beacon.RADIATED_J] / on_s)
    return supply_j / J_PER_KWH
