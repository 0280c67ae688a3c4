"""A completed slot in a few figures: for the broker, the log and the supervisor."""

import numpy as np

from pb_controller.core.troubles import Trouble
from pb_controller.daemon.interface import Solved
from pb_controller.daemon.outbox import Outbox
from pb_controller.planning.supply import has_supply_model
from pb_controller.safety.guard import Guard
from pb_proto.mqtt.messages import Summary

_NOT_LOGGED = {"devices", "beacons", "slot_real_s", "term"}  # they seldom change


def summarize(solved: Solved, guard: Guard, refused: int, solve_s: float) -> Summary:
    """`refused` counts the reports that never reached the core."""
    outcome = solved.outcome
    inputs = solved.job.inputs
    verdict = outcome.seen.verdict
    trouble = outcome.state.service.trouble
    rejected = int(np.count_nonzero(verdict))
    beacons = outcome.site.beacons
    battery_j = outcome.seen.energy_j[~outcome.site.devices.is_tag]
    supply_w = None
    if has_supply_model(beacons):
        supply_w = float(beacons.supply_w(guard.newest.level_w, guard.newest.duty).sum())
    return Summary(
        slot=inputs.slot,
        total_power_w=float(guard.newest.mean_w.sum()),
        min_energy_j=float(battery_j.min()) if len(battery_j) else 0.0,
        reports_accepted=len(verdict) - rejected,
        reports_rejected=rejected + refused,
        devices_short=int(np.count_nonzero(outcome.shortfall_j)),
        solve_s=round(solve_s, 6),
        devices=len(trouble),
        devices_silent=int(np.count_nonzero(trouble & Trouble.SILENT.value)),
        devices_distrusted=int(np.count_nonzero(trouble & Trouble.DISTRUSTED.value)),
        devices_unheard=int(np.isinf(outcome.state.record.silent_slots).sum()),
        supply_w=supply_w,
        beacons=len(beacons),
        beacons_down=int(outcome.state.fleet.down.sum()),
        beacons_alarmed=int(guard.alarmed.sum()),
        areas_vacant=int(inputs.vacant.sum()),
        stopped=int(inputs.stopped),
        optimality_gap=float(outcome.gap),
        slot_real_s=outcome.site.settings.real_slot_s,
        term=guard.term,
    )


def status_line(summary: Summary) -> str:
    stopped = "STOPPED, " if summary.stopped else ""
    return (
        f"slot {summary.slot}: {stopped}{summary.total_power_w:.1f} W, "
        f"lowest battery {summary.min_energy_j:.3g} J, {summary.devices_short} short"
    )


def log_slot(out: Outbox, summary: Summary) -> None:
    """About once a second at the most, since a line a slot would drown the log at high speed."""
    quiet = summary.slot % max(round(1 / summary.slot_real_s), 1)
    figures = summary.model_dump(exclude_defaults=True, exclude=_NOT_LOGGED)
    out.log("debug" if quiet else "info", "slot", **figures)
