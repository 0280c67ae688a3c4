"""The dashboard in real Chromium."""

import base64
import http.client
import re
import shutil
import signal
import time
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from pb_controller.files.load import load_site
from pb_controller.monitor.retained.bulk import make_layout
from support.rig import PATIENCE_S, eventually
from support.sites import make_site
from support.two_rooms import write_two_rooms

MARKUP = "<img src=x onerror=alert(1)>&amp;"
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium (Debian: chromium)"),
]
COLOURS_ON_MAP = """() => {
  const map = document.getElementById("map");
  const { data } = map.getContext("2d").getImageData(0, 0, map.width, map.height);
  const count = (r, g, b) =>
    data.filter((v, n) => v == r && data[n + 1] == g && data[n + 2] == b).length;
  const unknown = count(0x5a, 0x66, 0x78);
  return { full: count(0x1f, 0x6f, 0xd0), empty: count(0xc8, 0x42, 0x0a), unknown };
}"""
# The mean place of the pixels that pass a test of their colour, in shares of the canvas.
PLACE_ON_MAP = """(colour) => {
  const map = document.getElementById("map");
  const { data } = map.getContext("2d").getImageData(0, 0, map.width, map.height);
  const passes = {
    red: (r, g, b) => r > 240 && g < 20 && b < 20,
    green: (r, g, b) => g > r + 30 && g > b,
  }[colour];
  let count = 0, x = 0, y = 0;
  for (let n = 0; n < data.length / 4; n++) {
    // The colour of a nearly transparent pixel, at the edge of any mark, is mostly rounding.
    if (data[4 * n + 3] < 20 || !passes(...data.subarray(4 * n, 4 * n + 3))) continue;
    count++, x += n % map.width, y += n / map.width;
  }
  return count && [x / count / map.width, y / count / map.height];
}"""


@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=PATIENCE_S * 1000)
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def page(browser):
    page, faults = browser.new_page(), []
    page.set_default_timeout(PATIENCE_S * 1000)
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: faults.append(dialog.message))
    page.on("request", lambda r: r.url.startswith("http://127.0.0.1:") or faults.append(r.url))
    yield page
    page.close()
    assert faults == []


def serve(rig):
    rig.start("dashboard", "pbctl", "dashboard", "--http-port", 0)
    return eventually(lambda: re.search(r"http://127\.0\.0\.1:(\d+)/", rig.log("dashboard")))


def test_it_shows_a_live_site_and_says_when_that_is_stale(rig, page):
    # The second device is out of reach, and the first is in the middle of the floor.
    site = make_site([[0, 0], [0, 30]], [[2, 0], [-2, -30]], speed=600)
    seen = rig.up(replace(site, devices=replace(site.devices, ids=("d0", MARKUP))))
    address, state, banner = serve(rig), page.locator("#state"), page.locator("#banner")
    page.goto(address[0])
    expect(banner).to_contain_text("No controller is running")
    rig.controller()
    expect(state).to_have_text("live")
    expect(banner).to_contain_text("Nothing has been heard")
    expect(page.locator("#served")).to_have_text("0 of 2")
    expect(page.locator("#lowest")).to_have_text("\N{EN DASH}")
    expect(page.locator("#events")).to_contain_text(MARKUP)

    # The page may still shift under the pointer as it fills.
    picked = page.locator("#node-id")
    eventually(lambda: page.locator("#map").click() or picked.text_content() == "d0", "a pick")
    expect(page.locator("#node-facts")).to_contain_text("unknown: never heard")
    expect(page.locator("#node-bar")).to_be_hidden()
    page.locator("#troubled button", has_text="<img").dispatch_event("click")
    expect(page.locator("#node-id")).to_have_text(MARKUP)
    expect(page.locator("#node-trouble")).to_contain_text("needs a beacon nearer than b0")
    assert page.locator("main img").count() == 0

    page.emulate_media(color_scheme="dark")
    expect(page.locator("body")).to_have_css("background-color", "rgb(13, 18, 25)")
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert seen.all("controller/request") == []

    seen.send("controller/request", {"action": "stop"})
    expect(banner).to_contain_text("Emergency stop")
    expect(page.locator("#power")).to_have_text("0 of 8 W")
    rig.signal("controller", signal.SIGSTOP)
    expect(banner).to_contain_text(re.compile("completed no slot.*stale"))
    rig.kill_broker()
    expect(state).to_have_text("unreachable")

    for method, name, path, status in (
        ("GET", "localhost", "/api/state?device=a/%23", 200),
        ("GET", "localhost", "/../server.py", 404),
        ("POST", "localhost", "/", 501),
        ("GET", "elsewhere.example", "/", 403),
    ):
        web = http.client.HTTPConnection("127.0.0.1", int(address[1]), timeout=PATIENCE_S)
        web.request(method, path, headers={"Host": name})
        assert web.getresponse().status == status
        web.close()
    assert rig.kill("dashboard", signal.SIGTERM) == 0
    expect(banner).to_contain_text("does not answer")


def test_one_empty_device_shows_among_ten_thousand_and_can_be_found(rig, page):
    site = make_site(np.indices((100, 100)).reshape(2, -1).T * 3, [[1, 1]])
    seen, layout = rig.up(site), make_layout(site)
    charge = np.where(np.arange(10_000) == 5050, 0, 100).astype("u1")
    columns = {"device_charge": charge, "device_trouble": bytes(10_000)}
    columns |= dict.fromkeys(["beacon_load", "beacon_trouble"], bytes(1))
    snapshot = {
        "slot": 1,
        "unix_s": time.time(),
        "layout": layout.key,
        "policy": "lp",
        "threshold_j": 0.25,
        "full_power_w": 4,
        "lowest_device": "d5050",
        "strongest_beacons_w": {},
        "overrides_w": {},
        "troubled_count": 0,
        "troubled": [],
        **{name: base64.b64encode(values).decode() for name, values in columns.items()},
    }
    seen.send("layout", layout.encode(), retain=True)
    page.goto(serve(rig)[0])
    pixels = eventually(
        lambda: sum((found := page.evaluate(COLOURS_ON_MAP)).values()) >= 10_000 and found
    )
    assert pixels["empty"] == 0  # nothing is known yet
    seen.send("snapshot", snapshot, retain=True)
    pixels = eventually(lambda: (found := page.evaluate(COLOURS_ON_MAP))["full"] and found)
    assert pixels["full"] >= 10_000 > 100 * pixels["empty"] > 0

    page.get_by_role("searchbox").fill("d5050")
    page.keyboard.press("Enter")
    expect(page.locator("#node-facts")).to_contain_text("Charge now0%")
    eventually(lambda: page.evaluate(COLOURS_ON_MAP)["empty"] > 5 * pixels["empty"], "a zoom")


def test_it_draws_the_floor_and_has_a_nodes_past_from_before_it_started(rig, page):
    rig.start_broker()
    rig.site = load_site(write_two_rooms(rig.site_dir, rig.port))
    seen = rig.watch().ready()
    rig.controller()
    for _ in range(8):
        seen.next("slot")
        seen.send("device/d0/battery", {"energy_j": 0.1})
    seen.next("summary")
    assert rig.kill("controller", signal.SIGTERM) == 0

    page.goto(serve(rig)[0])
    expect(page.locator("#supply-note")).to_contain_text("calculated")

    def drawn_in_place():
        corner, covered = (page.evaluate(PLACE_ON_MAP, colour) for colour in ("red", "green"))
        return corner and covered and all(corner[axis] < covered[axis] < 0.5 for axis in (0, 1))

    # The layout, the image and the coverage arrive one by one, and the view is fitted anew.
    eventually(drawn_in_place, "the image's corner up and left of the covered room")
    page.locator("#coverage").select_option("")
    eventually(lambda: not page.evaluate(PLACE_ON_MAP, "green"))

    for node_id, unit in (("d0", "battery, J"), ("b0", "power, W")):
        page.get_by_role("searchbox").fill(node_id)
        page.keyboard.press("Enter")
        for period in ("day", "week"):
            title = re.compile(f"{node_id}, last {period}: .*{unit}")
            expect(page.locator(f"#{period}-title")).to_have_text(title)
            expect(page.locator(f"#{period}-chart")).not_to_have_attribute("data-points", "0")

    shutil.rmtree(rig.site_dir / "state")
    page.get_by_role("searchbox").fill("d1")
    page.keyboard.press("Enter")
    expect(page.locator("#history-problem")).to_contain_text("No history")
