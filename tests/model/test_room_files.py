"""Walls, DXF drawings and antenna patterns, as people save them."""

import math
import re

import numpy as np
import pytest

from pb_controller.files import floor_plan
from pb_controller.files.load import load_site
from pb_controller.files.notes import collected_warnings
from pb_controller.files.patterns import read_pattern
from pb_controller.files.walls import read_walls
from pb_controller.files.write import write_site
from pb_proto.errors import InputError
from support.sites import SHARED, make_site, needs_shared

ezdxf = pytest.importorskip("ezdxf")


def walls_of(path, **radio):
    radio = {"frequency_hz": 915e6, "walls": path, **radio}
    return read_walls(make_site([[0, 0]], [[1, 1]], radio=radio).settings)


def loss_db(walls, source_m, target_m):
    first = np.zeros(1, int)
    return walls.loss_between_db(
        np.array([target_m], float), np.array([source_m], float), first, first
    )[0]


@pytest.fixture
def table(tmp_path):
    def table(text, **radio):
        (tmp_path / "walls.csv").write_text(text)
        return walls_of(tmp_path / "walls.csv", **radio)

    return table


@pytest.mark.parametrize(
    "text",
    [
        "x0,y0,x1,y1,material\n2,0,2,6,brick",
        "x1,y1,x2,y2,Material\n2,0,2,6, Masonry",
        "start_x;start_y;end_x;end_y;Loss (dB)\n2,0;0;2;6;4",
        "x0_mm,y0_mm,x1_mm,y1_mm,material,loss_db\n2000,0,2000,6000,metal,4",
        "x0,y0,x1,y1,material\n2,0,2,6,brick\n2,6,2,0,brick",
        "x0,y0,x1,y1,material\n1.9,0,1.9,6,brick\n2.1,0,2.1,6,brick",
    ],
)
def test_every_form_of_table_gives_the_same_wall(table, text):
    walls = table(text)
    assert np.sort(walls.segments_m, axis=1).ravel() == pytest.approx([2, 0, 2, 6])
    assert walls.loss_db == pytest.approx([4])


def test_where_walls_overlap_the_heavier_one_counts(table):
    walls = table("x0,y0,x1,y1,material\n0,0,9,0,plasterboard\n3,0,4,0,metal\n0,1,9,1,brick")
    found_db = [loss_db(walls, [x, -1], [x, 2]) for x in (1, 3.5, 8)]
    assert found_db == pytest.approx([5.5, 24, 5.5])


def test_the_site_may_give_any_material_its_loss(table):
    text = "x0,y0,x1,y1,material,loss_db\n0,0,1,0,Adobe,\n0,1,1,1,brick,\n0,2,1,2,,6"
    with collected_warnings() as said:
        walls = table(text, wall_loss_db={"adobe": 9, "Brick": 2, "6 dB": 5, "adobee": 1})
    assert walls.loss_db.tolist() == [9, 2, 5]
    assert len(said) == 1 and "adobee" in said[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x0,y0,x1,y1,material\n0,0,1,0,brick\n0,1,1,1,concret", ":3: .* is it concrete"),
        ("x0,y0,x1,y1,material,loss_db\n0,0,1,0,,", ":2: the wall has neither"),
        ("x0,y0,x1,y1,loss_db\n0,0,1,0,-3", ":2: loss_db should be from 0"),
        ("x0,y0,x1,y1,loss_db\n1,1,1,1,3", ":2: both ends are the same"),
        ("x0,y0,x1,y1,loss_db\n1,,1,2,3", ":2: a coordinate is empty"),
        ("x0,y0,x1,y1\n0,0,1,0", "needs a column loss_db, or material"),
        ("x0,y0,loss_db\n0,0,3", "needs the columns x0, y0, x1 and y1"),
    ],
)
def test_a_bad_table_of_walls_is_refused(table, text, message):
    with pytest.raises(InputError, match=message):
        table(text)


def save_flat(path, per_m=1000, header_unit=4, binary=False):
    """Two rooms in double lines, with a door between them, and furniture on another layer."""
    document = ezdxf.new(units=header_unit)
    space = document.modelspace()

    def outline(target, x0, y0, x1, y1, layer):
        corners = np.array([[x0, y0], [x1, y0], [x1, y1], [x0, y1]]) * per_m
        target.add_lwpolyline(corners.tolist(), close=True, dxfattribs={"layer": layer})

    outline(space, -0.15, -0.15, 10.15, 6.15, "plan$0$A-WALL")
    outline(space, 0.15, 0.15, 9.85, 5.85, "plan$0$A-WALL")
    outline(document.blocks.new("partition"), 0, -0.05, 4, 0.05, "0")
    placed = {"layer": "Partitions", "rotation": 90}
    space.add_blockref("partition", (5 * per_m, 0.15 * per_m), dxfattribs=placed)
    outline(space, 1, 1, 2, 3, "FURNITURE")
    for radius_m in (0.9, 1.1):
        arc = (8 * per_m, 3 * per_m), radius_m * per_m, 270, 90
        space.add_arc(*arc, dxfattribs={"layer": "Partitions"})
    document.saveas(path, fmt="bin" if binary else "asc")
    return path


LAYERS = {"a-wall": "concrete", "Part*": 2}


@pytest.mark.parametrize(
    ("saved", "radio"),
    [
        ({}, {}),
        ({"per_m": 1, "header_unit": 6, "binary": True}, {}),
        ({"per_m": 1 / 0.0254}, {"wall_unit": "in"}),
    ],
)
def test_a_drawing_gives_each_wall_once(tmp_path, saved, radio):
    walls = walls_of(save_flat(tmp_path / "flat.DXF", **saved), wall_layers=LAYERS, **radio)
    paths = {
        ((0.5, 2), (4, 2)): 0,  # through the furniture
        ((4, 2), (6, 2)): 2,
        ((4, 5), (6, 5)): 0,  # through the door
        ((5, 5.5), (5.01, 4.1)): 0,  # past the line that closes the partition's end
        ((8, 3), (9.5, 3.7)): 2,  # through the round wall
        ((-1, 2), (6, 2.5)): 9,
        ((3, 3), (3, 5.9)): 0,  # to a beacon within the outer wall's inner half
    }
    assert {path: loss_db(walls, *path) for path in paths} == pytest.approx(paths)


@pytest.mark.parametrize(
    ("per_m", "header_unit", "likely"),
    [
        (1 / 0.0254, 4, '"in"'),
        (1000, 1, '"mm"'),
        (1000, 6, '"mm"'),
        (100, 0, '"cm"'),
        (1, 4, '"m"'),
    ],
)
def test_a_doubtful_unit_is_questioned(tmp_path, per_m, header_unit, likely):
    with pytest.raises(InputError, match=f"Set radio.wall_unit to .*{likely}"):
        walls_of(save_flat(tmp_path / "flat.dxf", per_m, header_unit), wall_layers=LAYERS)


@pytest.mark.parametrize(
    ("codec", "line_end"), [("cp1252", "\r"), ("utf-8", "\r\n"), ("utf-16", " \n")]
)
def test_a_drawing_survives_a_text_editor(tmp_path, codec, line_end):
    document = ezdxf.new("R2000", units=6)
    document.modelspace().add_line((0, 0), (8, 0), dxfattribs={"layer": "Wände"})
    path = tmp_path / "plan.dxf"
    document.saveas(path)
    path.write_bytes(path.read_text("cp1252").replace("\n", line_end).encode(codec))
    assert walls_of(path, wall_layers={"Wände": 3}).segments_m.tolist() == [[[0, 0], [8, 0]]]


def test_layers_are_guessed_aloud_and_the_origin_moves(tmp_path):
    path = save_flat(tmp_path / "flat.dxf")
    with collected_warnings() as said:
        walls = walls_of(path, wall_origin=[5000, 0])
    assert 'A-WALL" = "heavy"' in said[0]
    assert len(walls) == 4
    assert walls.segments_m[..., 0].min() == pytest.approx(-5.15)
    with pytest.raises(InputError, match=r"no layer 'MUR' .* FURNITURE"):
        walls_of(path, wall_layers={"MUR": "brick"})


def test_a_damaged_or_endless_drawing_is_refused(tmp_path, monkeypatch):
    path = save_flat(tmp_path / "flat.dxf")
    whole = path.read_bytes()
    for content, message in ((whole[:9000], "cut short"), (b"AC1032\0", "save it as DXF")):
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            walls_of(path)
    document = ezdxf.new()
    document.blocks.new("loop").add_blockref("loop", (1, 1))
    document.modelspace().add_blockref("loop", (0, 0))
    document.saveas(path)
    with pytest.raises(InputError, match=r"nested|no DXF"):
        walls_of(path)
    path.write_bytes(whole)
    monkeypatch.setattr(floor_plan, "MAX_ENTITIES", 3)
    with pytest.raises(InputError, match="more than 3 entities"):
        walls_of(path)


@needs_shared
@pytest.mark.slow
def test_the_public_house_is_in_inches():
    path = SHARED / "data/floor-plans/floorplan.dxf"
    with pytest.raises(InputError, match=r'unit is mm.* to "in" \(inches: 20.2 by 14.3 m\)$'):
        walls_of(path)
    walls = walls_of(path, wall_unit="in", wall_layers={"A-WALL": 3})
    assert loss_db(walls, [-14, 6], [-11, 6]) == 3
    assert loss_db(walls, [-17, 6], [-9, 6]) == 9


def msi_text(gain="GAIN 5.85 dBd", step=1, sign=""):
    angles = range(0, 360, step)
    rows = [f"{angle} {sign}{min(angle, 360 - angle) / 8:.3f}" for angle in angles]
    cuts = [f"HORIZONTAL {len(rows)}", *rows, f"VERTICAL {len(rows)}", *rows]
    return "\n".join(["NAME Panel", "FREQUENCY 902-928", gain, "TILT ELECTRICAL", *cuts, ""])


@pytest.mark.parametrize(
    "content",
    [
        msi_text().encode(),
        msi_text("Gain\t8 dBi").replace("\n", "\r\n").encode("utf-16"),
        msi_text("GAIN (dBi) 8").replace(" ", "\t").encode(),
        msi_text("GAIN 5,85").replace(".", ",").encode(),
        msi_text(step=5, sign="-").encode(),
    ],
)
def test_every_form_of_pattern_file_gives_the_same_pattern(tmp_path, content):
    (tmp_path / "p.msi").write_bytes(content)
    with collected_warnings() as said:
        pattern = read_pattern(tmp_path / "p.msi", 915e6)
    assert not said
    assert pattern.gain_dbi == pytest.approx(8)
    assert pattern.horizontal_db[[0, 12, 180, 352]] == pytest.approx([0, 1.5, 22.5, 1])
    assert pattern.vertical_db == pytest.approx(pattern.horizontal_db)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (msi_text()[:-200], r":366: VERTICAL has only \d+ rows"),
        (msi_text(""), "has no GAIN line"),
        (msi_text("GAIN high"), ":3: GAIN 'high' should be"),
        (msi_text().replace("\n7 0.875", "\n7 0.8.75", 1), ":13: .* an angle and an attenuation"),
        (re.sub(r"(?m)^(\d+) ", r"\1 1", msi_text()), "should be dB below the peak"),
        (msi_text(step=90), "whole circle"),
        (msi_text() * 2, "keep one pattern a file"),
        ("angle,gain\n0,8", "no MSI antenna pattern"),
    ],
    ids=range(8),
)
def test_a_bad_pattern_file_is_refused(tmp_path, text, message):
    (tmp_path / "p.msi").write_text(text)
    with pytest.raises(InputError, match=message):
        read_pattern(tmp_path / "p.msi", 915e6)


def test_a_pattern_for_another_band_is_questioned(tmp_path):
    (tmp_path / "p.msi").write_text(msi_text())
    with collected_warnings() as said:
        read_pattern(tmp_path / "p.msi", 2.4e9)
    assert "is for 928 MHz" in said[0]


@needs_shared
def test_the_public_pattern_is_in_dbd():
    pattern = read_pattern(SHARED / "data/antennas/SV460-SF2SNM_0920_00T.msi", 915e6)
    assert pattern.gain_dbi == pytest.approx(17.15)
    half_width_deg = np.array([7.25, -7.25])  # by its H_WIDTH line
    assert pattern.attenuation_db(half_width_deg, np.zeros(2)).mean() == pytest.approx(3, abs=0.5)


def test_a_site_with_beams_and_walls_loads_and_can_be_moved(tmp_path):
    folder = tmp_path / "site"
    folder.mkdir()
    save_flat(folder / "flat.dxf")
    (folder / "panel.msi").write_text(msi_text())
    (folder / "devices.csv").write_text("id,x,y,z,gain_dbi\nd,7,2,1,2\n")
    (folder / "beacons.csv").write_text("id,x,y,z,azimuth_deg,eirp_w\nb,3,2,1,8,3\nc,1,1,1,,\n")
    (folder / "site.toml").write_text(
        'name = "flat"\ndevices = "devices.csv"\nbeacons = "beacons.csv"\n'
        '[beacon]\npattern = "panel.msi"\n[radio]\nfrequency_hz = 915e6\nwalls = "flat.dxf"\n'
        'wall_layers = {"a-wall" = "concrete", "Part*" = 2}\n'
    )
    site = load_site(folder)
    friis_db = 20 * math.log10(299_792_458 / 915e6 / (4 * math.pi * 4))
    assert 10 * np.log10(site.links.matrix[0, 0]) == pytest.approx(friis_db + 8 - 1 + 2 - 2)
    assert site.beacons.max_power_w == pytest.approx([3 / 10**0.8, 4])
    write_site(site, tmp_path / "copy")
    folder.rename(tmp_path / "gone")
    copy = load_site((tmp_path / "copy").rename(tmp_path / "moved"))
    assert copy.links.matrix == pytest.approx(site.links.matrix)
    assert copy.eirp_w == pytest.approx(site.eirp_w)
