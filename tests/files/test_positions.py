"""Positions in other units, in degrees, in GeoJSON, in workbooks, and without ids."""

import json
import tomllib

import numpy as np
import openpyxl
import pytest

from pb_controller.files.load import load_site
from pb_controller.files.notes import collected_warnings
from pb_controller.files.tables.coordinates import east_north_m
from pb_controller.files.write import write_site
from pb_proto.errors import InputError

# At 50 degrees north, a degree is 71,696 m along the parallel and 111,229 m along the meridian.
EAST_M = 0.0003 * 71_696
NORTH_M = 0.0001 * 111_229
DEGREES = "id,lat,lon\na,50,10\nb,50.0001,10.0003\n"


def geojson(*features, **rest):
    points = [
        {"type": "Feature", "geometry": {"type": "Point", "coordinates": place}, **feature}
        for place, feature in features
    ]
    return json.dumps({"type": "FeatureCollection", "features": points, **rest}, indent=1)


def named(name, **properties):
    return {"properties": {"name": name, **properties}}


@pytest.mark.parametrize(
    ("toml", "devices"),
    [
        ("", "id,x,y,z,unit\na,150,200,75,cm\nb,4,1,0.75,m\n"),
        ("", "id,x (mm),y (mm),z\na,1500,2000,750\nb,4000,1000,750\n"),
        ("", "id,x (mm),y (mm),z\na,1500,2000,0.75\nb,4000,1000,0.75\n"),
        ("", "id,X (cm),Y,z_m\na,150,200,0.75\nb,400,100,0.75\n"),
        ("", "id,x,y,z,units,z unit\na,150,200,750,cm,mm\nb,400,100,750,cm,mm\n"),
        ("[tables]\nxy_unit = 'cm'", "id,x,y,z\na,150,200,75\nb,400,100,75\n"),
        ("", "X,Y,Z\n1.5,2,0.75\n4,1,0.75\n"),
        ("[tables]\nxy_unit = 'm'", geojson(([1.5, 2, 0.75], {}), ([4, 1, 0.75], {}))),
    ],
)
def test_every_form_gives_the_same_metres(folder_with, tmp_path, toml, devices):
    site = load_site(folder_with(toml, devices=devices))
    write_site(site, tmp_path / "out")
    for version in (site, load_site(tmp_path / "out")):
        assert version.devices.position_m.tolist() == [[1.5, 2, 0.75], [4, 1, 0.75]]


@pytest.mark.parametrize(
    "devices",
    [
        DEGREES,
        "X,Y,fid,name\n10.00000,50.00000,1,a\n10.00030,50.00010,2,b\n",
        "id;Latitude (WGS 84);Longitude (WGS 84)\na;50,0;10,0\nb;50,0001;10,0003\n",
        "id,x (°),y (°)\na,10,50\nb,10.0003,50.0001\n",
        "id\tlat\tlng\na\t50° N\t10 E\nb\t50°00'00.36\"N\t10°00'01.08\"E\n",
        geojson(([10, 50], {"id": "a"}), ([10.0003, 50.0001], {"id": "b"})),
        geojson(([10, 50], named("a", x=7) | {"id": 0}), ([10.0003, 50.0001], named("b", x=8))),
    ],
    ids=lambda text: ascii(text[:20]),
)
def test_degrees_become_metres_from_one_origin(folder_with, devices):
    site = load_site(folder_with(devices=devices, beacons="id,X,Y,z\nb0,10.0003,50.0000,2\n"))
    assert site.devices.ids == ("a", "b")
    assert site.settings.tables.origin == (50, 10)
    expected_m = [[0, 0, 0], [EAST_M, NORTH_M, 0]]
    assert site.devices.position_m == pytest.approx(np.array(expected_m), abs=2e-3)
    assert site.beacons.position_m == pytest.approx(np.array([[EAST_M, 0, 2]]), abs=2e-3)


def test_the_origin_stays_in_a_written_site_when_its_devices_change(folder_with, tmp_path):
    out = tmp_path / "out"
    write_site(load_site(folder_with(devices=DEGREES)), out)
    assert tomllib.loads((out / "site.toml").read_text())["tables"] == {"origin": [50, 10]}
    (out / "devices.csv").write_text("id,lat,lon\nc,49.9999,9.9997\n")
    assert load_site(out).devices.position_m[0, :2] == pytest.approx([-EAST_M, -NORTH_M], abs=2e-3)


def test_the_date_line_is_no_edge():
    east_m = east_north_m(np.zeros(1), np.array([-179.9999]), (0, 179.9999))[0, 0]
    assert east_m == pytest.approx(0.0002 * 111_319.5, abs=1e-3)


@pytest.mark.parametrize(
    ("toml", "tables", "message"),
    [
        ("", {"beacons": DEGREES}, "set tables.origin"),
        ("[exposure]\npoints = [[1, 1]]", {"devices": DEGREES}, r"origin = \[50.0, 10.0\]"),
        ("", {"devices": DEGREES + "c,0,0\n"}, "devices.csv:4: this point is over 200 km"),
        ("[tables]\norigin = [10, 50]", {"devices": DEGREES}, "over 200 km"),
        ("", {"devices": "id,lat,lon\na,139.7,35.6\n"}, "swapped"),
        ("", {"devices": "id,x,lat\na,1,50\n"}, "only one is in degrees"),
        ("", {"devices": "0.5,0,1\n4,3,1\n8,2,1\n"}, "add a header, such as id,x,y or x,y,z"),
        ("", {"devices": geojson(([10, 50], {}), ([10], {}))}, r"csv:15: a point needs"),
        ("", {"devices": geojson(([10, 50], {})).replace("Point", "Polygon")}, "only points"),
        ("", {"devices": geojson(([1, 2], {}), crs={"name": "EPSG::3857"})}, "Web Mercator"),
        ("", {"devices": '{"type": "Feature",\n"geometry": '}, "csv:2: is not valid JSON"),
        ("", {"devices": '{"a":' * 100_000}, "nests too deep"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_positions_that_could_be_misread_are_refused(folder_with, toml, tables, message):
    with pytest.raises(InputError, match=message):
        load_site(folder_with(toml, **tables))


def test_geojson_properties_are_columns(folder_with):
    devices = geojson(([10, 50, 312], named("a", height=1.5, draw_uw=30, room="hall")))
    with collected_warnings() as warnings:
        site = load_site(folder_with(devices=devices))
    assert (site.devices.position_m[0, 2], site.devices.mean_draw_w[0]) == (1.5, 3e-5)
    assert "'room' is not used" in " ".join(warnings)


@pytest.mark.parametrize(
    ("devices", "ids"),
    [
        ("x,y\n1,2\n3,4\n", ("d00", "d01")),
        ("1.5 2\n3 4\n", ("d00", "d01")),
        ("1 21.5 3\n2 24.5 2\n", ("1", "2")),
        ("101,1,2\n205,3,4\n", ("101", "205")),
    ],
)
def test_rows_are_numbered_only_if_they_have_no_ids(folder_with, devices, ids):
    assert load_site(folder_with(devices=devices)).devices.ids == ids


def test_sheets_are_chosen_by_their_names_or_by_the_user(folder_with, tmp_path):
    folder = folder_with()
    book = openpyxl.Workbook()
    for title, name in (("Sensor list", "d"), ("Beacons", "b"), ("Old", "o")):
        sheet = book.create_sheet(title)
        sheet.append(["id", "x", "y"])
        sheet.append([name, 1, 2])
    path = tmp_path / "book #2.xlsx"
    book.save(path)
    site = load_site(folder, {"devices": path, "beacons": path, "plan.installed": f"{path}#old"})
    assert (site.devices.ids, site.beacons.ids) == (("d",), ("b",))
    assert load_site(folder, {"beacons": f"{path}#Old"}).beacons.ids == ("o",)
    with pytest.raises(InputError, match="has no sheet 'New', only 'Sheet', 'Sensor list'"):
        load_site(folder, {"beacons": f"{path}#New"})
    write_site(site, tmp_path / "out")
    path.unlink()
    installed = load_site(tmp_path / "out").settings.plan.installed
    assert load_site(folder, {"beacons": installed}).beacons.ids == ("o",)
