"""What the dashboard draws under the nodes."""

import base64

import numpy as np
import pytest

from pb_controller.files.load import load_site
from pb_controller.monitor.dashboard.floor import FloorReader
from pb_controller.monitor.retained.bulk import make_layout, make_snapshot
from support.displays import facts_of
from support.rig import eventually
from support.two_rooms import write_two_rooms


def floor_of(folder, layout):
    reader = FloorReader(lambda: load_site(folder))
    reader.follow(layout)
    return eventually(lambda: reader.floor.number and reader.floor)


def test_coverage_follows_the_beam_the_walls_and_the_power(tmp_path):
    site = load_site(write_two_rooms(tmp_path))
    layout = make_layout(site)
    floor = floor_of(tmp_path, layout)
    assert floor.drawing["beams"] == [[0, 0, 0, 65]]
    assert floor.drawing["walls"][2] == [105, 50, 105, 58, 20]
    assert floor.image.content_type == "image/png"
    snapshot = make_snapshot(facts_of(site, [0.1, 0.1]), layout, 0)

    def margin_db(x_m, y_m, at_full_power=True, **columns):
        changed = {key: base64.b64encode(bytes([value])).decode() for key, value in columns.items()}
        grid = floor.coverage.margins(snapshot.model_copy(update=changed), at_full_power)
        (west, east, south, north), (rows, across) = grid["box_m"], grid["shape"]
        steps = np.frombuffer(base64.b64decode(grid["margins"]), "i1").reshape(rows, across)
        row, column = rows * (north - y_m) / (north - south), across * (x_m - west) / (east - west)
        return steps[int(row), int(column)] / grid["steps_per_db"]

    need_w = site.harvesters.required_w(site.devices.mean_draw_w)[0]
    at_d0_db = 10 * np.log10(site.links.apply(site.beacons.max_power_w)[0] / need_w)
    assert margin_db(102, 57) == pytest.approx(at_d0_db, abs=0.7)
    assert margin_db(104.9, 57) - margin_db(105.1, 57) == pytest.approx(20, abs=1)
    assert margin_db(103.5, 57) > 0 > margin_db(100.5, 54)  # ahead, and as far to the side
    assert margin_db(102, 57, False, beacon_load=10) == pytest.approx(at_d0_db - 10, abs=0.7)
    assert margin_db(102, 57, beacon_trouble=32) < -30


@pytest.mark.parametrize(
    ("name", "content", "cause", "has_walls"),
    [
        ("floor.png", "<svg onload='alert(1)'/>", "neither a PNG nor a JPEG", True),
        ("devices.csv", None, "devices.csv", False),
        (
            "beacons.csv",
            "id,x,y,azimuth_deg\nother,101,57,0",
            "not those that the controller",
            False,
        ),
    ],
)
def test_what_cannot_be_drawn_is_said(tmp_path, name, content, cause, has_walls):
    layout = make_layout(load_site(write_two_rooms(tmp_path)))
    (tmp_path / name).unlink()
    if content is not None:
        (tmp_path / name).write_text(content)
    floor = floor_of(tmp_path, layout)
    assert cause in floor.drawing["problem"] and floor.image is None
    assert ("walls" in floor.drawing) == has_walls
