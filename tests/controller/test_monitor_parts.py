import json
from dataclasses import replace
from itertools import cycle, pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pb_controller.daemon.events import MAX_EVENTS_PER_SLOT, REPEAT_AFTER_SLOTS, Events
from pb_controller.daemon.interface import Publish
from pb_controller.daemon.outbox import Outbox
from pb_controller.monitor.console.screen import site_screen
from pb_controller.monitor.retained.bulk import make_layout
from pb_controller.monitor.retained.refresh_queue import RefreshQueue
from pb_controller.monitor.schemas import SUFFIX, payload_schemas
from pb_proto.mqtt.link import MAX_PACKET_BYTES
from pb_proto.mqtt.messages import Event
from support.displays import facts_of, live_view, printed
from support.sites import ROOT, make_site, reference_layout_m


def test_the_schemas_in_the_docs_are_current():
    files = (ROOT / "docs" / "schemas").glob(f"*{SUFFIX}")
    stored = {path.name.removesuffix(SUFFIX): json.loads(path.read_text()) for path in files}
    assert stored.keys() >= {"report", "snapshot", "lived"}
    assert stored == payload_schemas(), "run `pbctl schemas -o docs/schemas`; delete old files"


@pytest.mark.parametrize("policy", ["lp", "approx"])
def test_a_beacon_names_the_devices_that_set_its_power(policy):
    # d0 is nearer to b0, but d1 is emptier; d2 needs nothing.
    site = make_site([[1, 0], [0, 1.2], [9, 1]], [[0, 0], [9, 0]], control={"policy": policy})
    facts = facts_of(site, [0.24, 0.2, 0.9])
    assert [facts.info("beacon", row).set_by for row in (0, 1)] == [["d1"], []]


def test_the_refresh_queue_takes_new_trouble_first_and_starves_nobody():
    queue, trouble, told = RefreshQueue(100), np.zeros(100, dtype=np.int64), []
    trouble[50:] = 1
    for _ in range(30):
        rows = queue.next_rows(trouble, 10)
        for row in rows:
            queue.published(row, trouble[row])
        told.append(rows)
    assert sum(row >= 50 for row in told[0]) == 8
    assert set(np.ravel(told)) == set(range(100))
    trouble[told[-1][-1]] = 4
    assert queue.next_rows(trouble, 10)[0] == told[-1][-1]


@pytest.mark.parametrize(("id_length", "thinned"), [(8, False), (128, True)])
def test_the_layout_of_a_hundred_thousand_devices_fits_a_packet(id_length, thinned):
    site = make_site(np.zeros((100_000, 2)), np.zeros((30_000, 2)))
    ids = tuple(name.rjust(id_length, "x") for name in site.devices.ids)
    layout = make_layout(replace(site, devices=replace(site.devices, ids=ids)))
    assert len(layout.encode()) < MAX_PACKET_BYTES
    assert (layout.stride > 1) == thinned


def test_the_status_screen_keeps_control_codes_from_the_terminal():
    site = make_site(reference_layout_m(0), reference_layout_m(1)[:20])
    view = live_view(facts_of(site, [0.1] * 64))
    view.events.append((0, Event(kind="report_rejected", id="\x1b[2J[red]x", reason="unknown")))
    screen = printed(site_screen(view))
    assert "?[2J[red]x" in screen
    assert "\x1b" not in screen


def flush(events):
    events.slot += 1
    events.flush()


def published(out):
    return [json.loads(action.payload) for action in out.actions if isinstance(action, Publish)]


def test_events_are_not_repeated_and_a_flood_is_cut_with_rejections_first():
    out = Outbox(0.0)
    events = Events(out, "event")
    for n in range(MAX_EVENTS_PER_SLOT + 9):
        events.tell(Event(kind="report_rejected", id=f"d{n}", reason="it reported 1.5 J"))
    events.tell(Event(kind="beacon_down", id="b0", reason="offline"))
    flush(events)
    events.tell(Event(kind="report_rejected", id="d0", reason="it reported 1.7 J"))
    flush(events)
    sent = published(out)
    assert (sent[0]["kind"], sent[-1]["reason"]) == ("beacon_down", "10 more this slot")


@given(st.lists(st.integers(0, 25), min_size=1, max_size=8))
def test_the_last_event_of_a_flapping_node_is_its_true_state(pauses):
    out = Outbox(0.0)
    events = Events(out, "event")
    changes = list(zip(cycle(["beacon_down", "beacon_up"]), [*pauses, REPEAT_AFTER_SLOTS + 1]))
    for kind, pause in changes:
        events.tell(Event(kind=kind, id="b0", reason="it flaps"))
        for _ in range(pause):
            flush(events)
    sent = published(out)
    assert sent[-1]["kind"] == changes[-1][0]
    assert events.take_counts().total() == len(changes)
    for kind in ("beacon_down", "beacon_up"):
        slots = [event["slot"] for event in sent if event["kind"] == kind]
        assert all(b - a >= REPEAT_AFTER_SLOTS for a, b in pairwise(slots))


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ({"topic": "a/#", "id": "id", "value": "v"}, "# is not allowed"),
        ({"topic": "a/x{id}"}, "whole level"),
        ({"topic": "a/b"}, "name the device once"),
        ({"topic": "a/b", "id": "id"}, "bare number"),
        ({"topic": "pb/lab/{id}"}, "outside pb/"),
    ],
)
def test_a_foreign_mapping_that_cannot_work_is_refused(source, cause):
    with pytest.raises(ValueError, match=cause):
        make_site([[0, 0]], [[1, 0]], foreign=[{"unit": "J", **source}])
