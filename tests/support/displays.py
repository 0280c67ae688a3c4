"""A site's displays, fed from the core in this process and without a broker."""

import time

import numpy as np
from rich.console import Console

from pb_controller.core.inputs import Inputs, Reports
from pb_controller.core.slot import run_slot
from pb_controller.core.state import initial_state
from pb_controller.monitor.console.view import SiteView
from pb_controller.monitor.retained.bulk import make_layout, make_snapshot
from pb_controller.monitor.retained.nodes import NodeFacts
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import Summary


def first_outcome(site, energy_j):
    """Slot 1, with a report from each device whose energy is not NaN."""
    energy_j = np.array(energy_j, dtype=float)
    rows = np.flatnonzero(np.isfinite(energy_j))
    return run_slot(
        site, initial_state(site), Inputs.plain(site, 1, Reports.of(rows, energy_j[rows]))
    )


def facts_of(site, energy_j, safety=None):
    return NodeFacts(first_outcome(site, energy_j), safety)


def summary_of(outcome):
    return Summary(
        slot=outcome.state.slot,
        total_power_w=float(outcome.setpoints.mean_w.sum()),
        min_energy_j=float(outcome.seen.energy_j.min()),
        reports_accepted=len(outcome.seen.verdict),
        reports_rejected=0,
        devices_short=0,
        solve_s=0.1,
        devices=len(outcome.site.devices),
        beacons=len(outcome.site.beacons),
        slot_real_s=120,
    )


def live_view(facts):
    link = Link(facts.site.settings.mqtt, "never-started")
    link.ready.set()
    view = SiteView(facts.site.settings, link)
    view.online, view.summary = True, summary_of(facts.outcome)
    view._on_snapshot(make_snapshot(facts, make_layout(facts.site), time.time()), True)
    return view


def printed(screen):
    console = Console(width=200, color_system=None)
    with console.capture() as text:
        console.print(screen)
    return text.get()
