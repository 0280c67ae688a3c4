"""Beams and walls through the whole product: the closed loop, the journal and zones."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from pb_controller.core.state import initial_state
from pb_controller.files.load import load_site
from pb_controller.model.antennas import Pattern
from pb_controller.planning.fewest import plan_site
from pb_controller.planning.zoning import split, write_zone
from pb_controller.store.checkpoints import Checkpoint, pack_checkpoint
from pb_emulator.simulation import steps, tally
from pb_emulator.truth import with_neighbours
from pb_emulator.world.scenario import Scenario, Truth
from support.offices import make_office, traced_office, with_columns, write_office
from support.sites import SHARED, needs_shared

# Small stores, so that a shortfall shows within a short run.
SMALL_STORE = {"capacity_j": 0.1}


def closed_loop(believed, real, slots=250):
    return tally(steps(believed, Truth(real, Scenario(), 0, None), slots), 50)


@pytest.mark.slow
def test_the_closed_loop_learns_links_that_differ_from_the_beams_and_walls():
    believed = make_office(3, 2, beacon={"max_power_w": 30}, device=SMALL_STORE)
    real = make_office(
        3, 2, beacon={"max_power_w": 30}, device=SMALL_STORE, radio={"reflection_dbi": -4}
    )
    factor = np.random.default_rng(0).lognormal(0, 0.5, (24, 6))
    gains = {
        (f"d{d}", f"b{b}"): gain for (d, b), gain in np.ndenumerate(real.links.matrix * factor)
    }
    real = replace(real, measured_gains=gains)
    result = closed_loop(believed, real)
    assert (result.outages, result.reports_rejected) == (0, 0)
    assert result.mean_power_w < 1.25 * closed_loop(real, real).mean_power_w


@needs_shared
@pytest.mark.slow
def test_a_plan_from_the_data_sheet_has_no_outage_on_the_traced_gains():
    office = traced_office()
    mounts = office.beacons
    plan = office.settings.plan.model_copy(update={"candidates": office.settings.beacons})
    bare = replace(
        office,
        settings=office.settings.model_copy(update={"plan": plan}),
        beacons=mounts.take(np.arange(0)),
        devices=replace(office.devices, capacity_j=np.full(32, SMALL_STORE["capacity_j"])),
    )
    site = plan_site(bare, None, "optimized", 0)
    apart_m = np.linalg.norm(site.beacons.position_m[:, None] - mounts.position_m, axis=2)
    on_mount = dict(
        zip(np.array(mounts.ids)[apart_m.argmin(axis=1)], site.beacons.ids, strict=True)
    )
    links = csv.DictReader((SHARED / "data/office/links.csv").read_text().splitlines())
    gains = {
        (link["device"], on_mount[link["beacon"]]): 10 ** (float(link["gain_db"]) / 10)
        for link in links
        if link["beacon"] in on_mount
    }
    assert len(site.beacons) <= 8 and len(gains) == 32 * len(site.beacons)
    result = closed_loop(site, replace(site, measured_gains=gains), slots=400)
    assert (result.outages, result.reports_rejected) == (0, 0)


def test_a_checkpoint_keeps_beams_patterns_and_walls():
    lobe_db = np.minimum(np.arange(360.0), 30)
    site = replace(make_office(2, 1), patterns={"/a.b/p.msi": Pattern(9.0, lobe_db, lobe_db / 2)})
    site = with_columns(site, pattern=["/a.b/p.msi", ""], tilt_deg=[np.nan, 20])
    again = Checkpoint(pack_checkpoint(site, initial_state(site))).site
    assert np.array_equal(again.links.matrix, site.links.matrix)
    assert again.walls.material.tolist() == site.walls.material.tolist()


@pytest.mark.slow
def test_written_zones_have_the_links_of_the_whole_and_share_its_limit(tmp_path):
    exposure = {"limit": 1.0, "areas": [{"x": [0, 20], "y": [0, 12], "z": [0, 1.7]}]}
    office = with_columns(make_office(4, 2, exposure=exposure), gain_dbi=np.linspace(6, 10, 8))
    write_office(office, tmp_path)
    whole = load_site(tmp_path)
    power_w = np.zeros(8)
    for number, part in enumerate(split(whole, 2)):
        write_zone(part, tmp_path / str(number))
        zone = load_site(tmp_path / str(number))
        seen = with_neighbours(Truth(zone, Scenario(), 0, None)).site
        devices = [whole.devices.row_of[name] for name in zone.devices.ids]
        beacons = [whole.beacons.row_of[name] for name in seen.beacons.ids]
        assert seen.links.matrix == pytest.approx(whole.links.matrix[np.ix_(devices, beacons)])
        own = beacons[: len(zone.beacons)]
        weight_w = zone.zones.weight_w[own]
        power_w[own] = weight_w / zone.exposure.at_most(weight_w).max()
    assert whole.exposure.at_most(power_w).max() == pytest.approx(1.0, rel=1e-6)
