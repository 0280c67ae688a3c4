"""The displays tell one true story, and tell what was measured from what was assumed."""

import json
from math import nan
from types import SimpleNamespace

import jinja2
import pytest

from pb_controller.monitor.console.screen import node_screen, site_screen
from pb_controller.monitor.console.story import node_story, quantity
from pb_controller.monitor.console.view import is_all_well
from pb_controller.monitor.prometheus.metrics import SiteCollector
from pb_controller.monitor.prometheus.tally import Tally
from pb_controller.monitor.retained.home_assistant import Discovery
from pb_controller.monitor.retained.safety_notes import SafetyNotes
from pb_proto.mqtt.telemetry import DeviceInfo
from support.displays import facts_of, live_view, printed, summary_of
from support.sites import make_site


def pair(**settings):
    return make_site([[1, 0], [0, 1]], [[0, 0], [1, 1]], **settings)


def metrics_of(facts):
    tally = Tally(safety=facts.safety)
    tally.add(facts.outcome, summary_of(facts.outcome), tally.events)
    collector = SiteCollector(SimpleNamespace(site=facts.site, healthy=True), tally)
    return {sample.name: sample.value for each in collector.collect() for sample in each.samples}


def test_with_nothing_heard_no_device_is_called_served_and_no_battery_is_shown():
    facts = facts_of(pair(), [nan, nan])
    view = live_view(facts)
    screen = printed(site_screen(view))
    assert "Nothing has been heard" in screen and "0 of 2 known to be served" in screen
    assert "2 never heard, assumed to obey" in screen
    assert " J" not in screen and "Every device" not in screen
    node = printed(node_screen(view, "d0", facts.info("device", 0)))
    assert "unknown: never heard" in node and " J" not in node and "[#" not in node
    assert not is_all_well(view.report())


def test_the_lowest_battery_is_one_that_was_read():
    view = live_view(facts_of(pair(), [nan, 0.8]))
    assert view.report()["detail"] == "1 device not heard yet."
    assert "d1 at 80%: 0.8 J, reserve 0.25 J; 1 unknown" in printed(site_screen(view))


def test_every_device_is_served_once_every_device_is_heard():
    facts = facts_of(pair(), [0.6, 0.8])
    report = live_view(facts).report()
    assert report["detail"] == "Every device is served." and is_all_well(report)
    story = node_story(facts.info("device", 0), stopped=False)
    assert story.facts["Battery"] == "0.6 J of 1 J, measured"
    assert story.bar == pytest.approx(0.6, abs=0.005)


@pytest.mark.parametrize("basis", ["assumed", None], ids=["this release", "an older controller"])
def test_a_distrusted_device_has_no_level_and_no_bar(basis):
    figures = {"energy_j": 1, "error_j": 0.5, "capacity_j": 1, "draw_w": 5e-4, "harvest_w": 2e-3}
    figures["empty_in_s"] = 2000
    info = DeviceInfo(slot=9, shortfall_j=0, trusted=0, heard_ago_s=0, basis=basis, **figures)
    story = node_story(info, stopped=False)
    assert story.bar is None and "Lasts" not in story.facts
    assert story.facts["Battery"] == "unknown: its reports are not believed"


def test_tags_have_a_packet_rate_and_no_battery():
    facts = facts_of(pair(device={"packet_j": 2e-3, "interval_s": 60}), [nan, nan])
    assert "no device has a battery" in printed(site_screen(live_view(facts)))
    assert "pb_device_energy_joules" not in metrics_of(facts)
    assert "battery" not in json.loads(Discovery(facts.site).node("device", 0)[1])["components"]
    info = facts.info("device", 0)
    assert node_story(info, stopped=False).facts["Packets"].startswith("no rate measured")
    story = node_story(info.model_copy(update={"basis": "measured", "heard_interval_s": 80}), False)
    assert story.facts["Packets"] == "every 80 s, measured; wanted every 60 s"
    assert story.bar == 0.75


def test_supply_power_is_shown_only_where_the_site_states_it():
    plain = facts_of(pair(), [0.1, 0.1])
    assert "Supply" not in printed(site_screen(live_view(plain)))
    assert "pb_supply_watts" not in metrics_of(plain)

    facts = facts_of(pair(beacon={"idle_w": 3, "efficiency": 0.125}), [0.1, 0.1])
    setpoints = facts.outcome.setpoints
    on_share = (setpoints.duty * (setpoints.level_w > 0)).sum()
    expected_w = 3 * on_share + 8 * setpoints.mean_w.sum()
    assert expected_w > 3
    view = live_view(facts)
    assert view.report()["supply_w"] == pytest.approx(expected_w, rel=1e-3)
    assert "W from the mains" in printed(site_screen(view))
    assert metrics_of(facts)["pb_supply_joules_total"] == pytest.approx(120 * expected_w)


@pytest.mark.parametrize("stopped", [False, True])
def test_a_beacon_over_its_setpoint_leads_every_display(stopped):
    facts = facts_of(pair(), [0.6, 0.8], SafetyNotes(excess_w={"b1": 40.0}))
    view = live_view(facts)
    view.stopped = stopped
    report = view.report()
    assert report["detail"].startswith("ALARM: b1 reports 40 W")
    assert "held at zero" not in report["detail"] and not is_all_well(report)
    assert [(node["id"], node["trouble"]) for node in report["troubled"]] == [("b1", "overpower")]
    assert node_story(facts.info("beacon", 1), stopped).facts["Power"].startswith("40 W, reported")
    assert metrics_of(facts)["pb_beacons_excess"] == 1


@pytest.mark.parametrize(("occupied", "count"), [((), 2), ((True, False, True), 1)])
def test_presence_counts_the_areas_with_a_sensor_and_takes_the_unknown_as_occupied(occupied, count):
    areas = [{"x": [8, 9], "y": [0, 1]} | ({"sensor": f"pir/{n}"} if n else {}) for n in range(3)]
    facts = facts_of(pair(exposure={"areas": areas}), [0.6, 0.8], SafetyNotes(occupied=occupied))
    assert f"{count} of 2 areas taken as occupied" in printed(site_screen(live_view(facts)))
    assert metrics_of(facts)["pb_areas_occupied"] == count


@pytest.mark.parametrize("capacity_j", [0.01, 1, 5000])
def test_home_assistant_shows_a_battery_of_any_size_to_a_percent(capacity_j):
    facts = facts_of(pair(device={"capacity_j": capacity_j}), [0.44 * capacity_j] * 2)
    discovery = Discovery(facts.site)
    for (_, config), key, payload in (
        (discovery.node("device", 0), "energy", facts.info("device", 0)),
        (discovery.controller(), "lowest", summary_of(facts.outcome)),
    ):
        sensor = json.loads(config)["components"][key]
        state = jinja2.Template(sensor["value_template"]).render(value_json=payload.model_dump())
        shown_j = round(float(state), sensor["suggested_display_precision"])
        assert shown_j == pytest.approx(0.44 * capacity_j, rel=0.01)


@pytest.mark.parametrize(
    ("value", "text"),
    [(0, "0 W"), (3e-5, "30 uW"), (0.00228, "2.28 mW"), (0.44, "0.44 W"), (5000, "5 kW")],
)
def test_quantities_take_the_prefix_that_suits_them(value, text):
    assert quantity(value, "W") == text
