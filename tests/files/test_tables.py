import csv
import io
import os
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pb_controller.files.tables import grid, reader, workbook
from pb_controller.files.tables.reader import Column, read_table
from pb_controller.files.tables.writer import write_table
from pb_proto.errors import InputError
from support.sites import SHARED, needs_shared

PLACES = (Column("id", "id"), Column("x"), Column("y"), Column("z", required=False))
PLAIN = "id,x,y\n007,1.5,2\nKüche,-3.25,40\n"


def short_name(value):
    """A workbook's first bytes hold the time, and every test process must find the same names."""
    return "xlsx" if value[:2] == b"PK" else ascii(value[:30])


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "t.csv"

    def read(content, columns=PLACES):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, columns)

    return read


def rows_of(table):
    return list(zip(table.texts("id"), table.numbers("x"), table.numbers("y"), strict=True))


def xlsx(*sheets, formats=()):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    for cell, number_format in formats:
        sheet[cell].number_format = number_format
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        *(
            PLAIN.encode(codec)
            for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
        ),
        *(PLAIN.replace(",", separator) for separator in (";", "\t", "|", "   ", " , ")),
        *(PLAIN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,,\n", ",\n")),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", " ").replace(".", ","),
        PLAIN.replace("ü", "u\u0308"),
        PLAIN.replace("007", '="007"'),
        PLAIN.replace("id,x,y", "Name,X (m),Y [m]"),
        PLAIN.replace("id,x,y", "MAC,pos_x,Y in metres"),
        PLAIN.replace("id,x,y\n", ""),
        PLAIN.replace("id,x,y\n", "Sensors of the east wing\n\n"),
        PLAIN.replace("K", "# moved in May\nid,x,y\nK"),
        'Floor 2, "east wing\n\n' + PLAIN,
        "sep=,\n" + PLAIN,
        "# id x y\n007 1.5 2\nKüche -3.25 40",
        "Name X (cm) Y (mm)\n007 150 2000\nKüche -325 40000",
        "id,x,y\n,cm,mm\n007,150,2000\nKüche,-325,40000",
        "id,x,y (m)\n,-,m\n007,1.5,2\nKüche,-3.25,40",
        "id,x_cm,y\n007,150,2 m\nKüche,\u2212325,0.04 km",
        'y,name,notes,id,x\n2,a,"two\nlines" ,007,"1,5"\n40,a,,Küche,"-3,25"',
        xlsx(
            [["Read me"]],
            [["Lab"], [], [None, "ID", "X", "Y"], [None, 7, 1.5, 2], [1, "Küche", "-3.25", 40]],
            formats=[("B4", "000")],
        ),
    ],
    ids=short_name,
)
def test_every_form_gives_the_same_rows(read, content):
    assert rows_of(read(content)) == [("007", 1.5, 2), ("Küche", -3.25, 40)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "t.csv: is empty"),
        ("id,x,y\n", "no rows"),
        ("id,x\na,1\n", "t.csv:1: no column y"),
        ("id,x,y\n\na,1,2\nb,1,\n", "t.csv:4: y is empty"),
        ("id,X (m),y\na,nan,2\n", r"t.csv:2: X \(m\) 'nan' is not a number"),
        ("id,x,y\na,1_0,2\n", "not a number"),
        ("id,x,y\na,1 W,2\n", "unit that fits"),
        ("id,x,y\na,1e999,2\n", "out of range"),
        ("id,x,y\na,1,2\na,3,4\n", "t.csv:3: id 'a' is a duplicate of line 2"),
        ("id,x,y\na/b,1,2\n", "'a/b' holds '/'"),
        ("id,x,y\na,1,2\n#12,1,2\n", "'#12' holds '#'"),
        ("id,x,y\na,1,2\nTotal,1,2\n", "row of totals"),
        ("id,x,y\n1,1,5,2\n2,3,5,4\n", "t.csv:2: has 4 cells .* decimal commas"),
        ("id x y\nroom 1 2 3\n", "quote names"),
        ('id,x,y,notes\na,1,2,"open\nb,3,4,\n', "t.csv:2: a quote"),
        ("id,x,X (m),y\na,1,1,2\n", "both mean x"),
        ("id,x (px),y (px)\na,1,2\n", "unit of 'x"),
        ("id,x,y,z (floors)\na,1,2,3\n", "unit of 'z"),
        ("id,lat,lon\na,60.1,24.9\n", "latitude and longitude"),
        ("name lon lat\na 24.9 60.1\n", "latitude and longitude"),
        ("id,x (°),y (°)\na,24.9,60.1\n", "latitude and longitude"),
        ("wer wo_ft wie_ft\na 1 2\n", "is not a header"),
        ("1.5 2.5 3\n4.5 5 6\n", "add a header"),
        ("a,1,2,3,4\n", "add a header"),
        ("a,1\nb,1,2\n", "t.csv:1"),
        ("a,1,2\nid,x,y\nb,1,2\n", "above the header"),
        ("id;x;y\na;1.234;2,5\n", "write 1.2340 or 1234"),
        ("id;x;y\na;1.234;800\n", "decimal or thousands"),
        ('id,x,y\na,"1,234",2\n', "decimal or thousands"),
        (b"id,x,y\nK\x81che,1,2\n", "t.csv:2: id 'K.che' is in a code page"),
        ("id,x,y\n창고,1,2\n".encode("cp949"), "in a code page"),
        ("id,x,y\nמחשב,1,2\n".encode("cp1255"), "in a code page"),
        (PLAIN.encode("utf-16")[:-1], "cut short"),
        (b"\x89PNG\r\n\x1a\n\x01\x02", "not a text file"),
        ('{"id": "a"}', "JSON"),
        (b"\xd0\xcf\x11\xe0", "save it as .xlsx"),
        (b"PK\x03\x04 broken", "not a readable .xlsx"),
        (xlsx([["id", "x", "y", "z"], ["a", 1, 2, "=1+1"]]), "cell D2 has a formula"),
        (xlsx(*[[["id", "x", "y"], ["a", 1, 2]]] * 2), "could each be meant"),
    ],
    ids=short_name,
)
def test_what_could_be_misread_is_refused_by_name(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("row", "x"),
    [
        ("a;1,234;2", 1.234),
        ("a;1.234;0.5", 1.234),
        ("a;1.234;2.345", 1.234),
        ("a;1.234;2.345,5", 1234),
        ("a;1,234;2,345.5", 1234),
        ("a;1 234,5;2", 1234.5),
        ("a;1,5E+02;2", 150),
    ],
)
def test_the_other_numbers_settle_the_decimal_mark(read, row, x):
    assert read(f"id;x;y\n{row}").numbers("x") == [x]


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        *((name, "cp1252") for name in ("Señal", "Pièce-é", "Sjø", "Größe", "São")),
        *((name, "cp1250") for name in ("Łódź", "Čidlo", "Dveře", "Kuchyně")),
        ("Előszoba-hűtő-kávé", "cp1250"),
        ("温度センサー", "cp932"),
        ("温度传感器", "gbk"),
        ("Датчик", "cp1251"),
        ("Κουζίνα", "cp1253"),
        ("Kap\u0131-girişi", "cp1254"),
    ],
)
def test_code_pages_are_told_by_spelling(read, name, codec):
    assert read(f"id,x,y\n{name},1,2\n".encode(codec)).texts("id") == [name]


def test_a_code_page_that_is_only_likely_is_announced(read, capsys):
    read("id,x,y\nSjø,1,2\n".encode("cp1252"))
    output = capsys.readouterr()
    assert "cp1252" in output.err
    assert not output.out


def test_an_unknown_code_page_in_an_unused_column_does_no_harm(read):
    assert rows_of(read(b"id,x,y,notes\na,1,2,\x81\x8d\n")) == [("a", 1, 2)]


@pytest.mark.parametrize(
    ("name", "heading", "cell", "value"),
    [
        ("x", "X/ft", "10", 3.048),
        ("x", "x (in)", "100", 2.54),
        ("energy_j", "ENERGY (MJ)", "250", 0.25),
        ("energy_j", "energy_mWh", "1", 3.6),
        ("sleep_w", "Sleep [µW]", "10", 1e-5),
        ("max_power_w", "max power (dBm)", "30", 1),
        ("max_power_w", "maxPowerW", "3", 3),
        ("tx_dbm", "tx_mw", "100", 20),
        ("voltage_v", "voltage_mV", "3300", 3.3),
        ("frequency_hz", "frequency_mhz", "915", 915e6),
        ("speed_m_s", "Speed (km/h)", "3.6", 1),
        ("activity", "Activity %", "25", 0.25),
        ("activity", "activity", "25%", 0.25),
    ],
)
def test_units_are_converted(read, name, heading, cell, value):
    assert read(f"n,{heading}\n1,{cell}\n", [Column(name)]).numbers(name) == pytest.approx([value])


@pytest.mark.parametrize(
    "heading", ["capacity", "capacty_j", "capacity_mah", "Battery capacity (J)", "capacity (V)"]
)
def test_a_near_miss_is_not_ignored(read, heading):
    with pytest.raises(InputError, match="capacity_j"):
        read(f"id,x,y,{heading}\na,1,2,3\n", [*PLACES, Column("capacity_j", required=False)])


def test_optional_cells_flags_and_lines(read):
    table = read(
        "id,x,y,z,mobile\n\na,1,2,,Yes\nb,1,2,3\n", [*PLACES, Column("mobile", "flag", False)]
    )
    assert table.numbers("z", 9).tolist() == [9, 3]
    assert table.numbers("mobile", 0).tolist() == [1, 0]
    assert str(table.error(1, "why")).endswith("t.csv:4: why")


def test_without_a_header_a_fourth_number_is_the_height(read):
    assert read("1 2 3 4\n").numbers("z") == [4]


def test_row_names_without_a_heading(read):
    table = read('"t","Busy"\n"1",20,1\n"2",21,0\n', [Column("activity", aliases=("busy",))])
    assert table.numbers("activity").tolist() == [1, 0]


@needs_shared
def test_public_files_load_as_they_are():
    counts = {"mote_locs.txt": 54, "grenoble.csv": 250, "euratech.csv": 221}
    assert {n: len(read_table(SHARED / "data/layouts" / n, PLACES)) for n in counts} == counts
    column = Column("activity", aliases=("occupancy",))
    activity = read_table(SHARED / "data/activity/occupancy.txt", [column]).numbers("activity")
    assert (len(activity), set(activity)) == (8143, {0, 1})


def test_what_is_not_a_file_is_refused_without_waiting(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, message in (("pipe", "pipe"), ("", "folder"), ("absent", "no such file")):
        with pytest.raises(InputError, match=message):
            read_table(tmp_path / name, PLACES)


def test_size_limits(read, tmp_path):
    with (tmp_path / "huge").open("wb") as huge:
        huge.truncate((reader.MAX_TABLE_MB << 20) + 1)
    with pytest.raises(InputError, match="limit of 64 MB"):
        read_table(tmp_path / "huge", PLACES)
    with pytest.raises(InputError, match="limit of 1,000,000 rows"):
        read("1\n" * (grid.MAX_ROWS + 100))


def test_a_workbook_that_unpacks_too_far_is_refused(read, monkeypatch):
    monkeypatch.setattr(workbook, "MAX_UNPACKED_MB", 1)
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(2 << 20))
    with pytest.raises(InputError, match="unpacks to more"):
        read(content.getvalue())


PIECES = st.sampled_from([*'\n\n,,;\t "#.-e%(0159a\0ü', "id", "x", "y", " (mm)", "1,234", "1e400"])


@given(
    st.sampled_from([b"", b"id,x,y\na,1,", b"\xff\xfe", b"PK\x03\x04", b"a 1 2\n"]),
    st.binary(max_size=40) | st.lists(PIECES, max_size=30).map(lambda p: "".join(p).encode()),
)
def test_any_bytes_give_finite_rows_or_an_input_error(read, start, rest):
    try:
        table = read(start + rest)
    except InputError as error:
        assert "t.csv" in str(error)
    else:
        assert np.isfinite(table.numbers("x")).all()


@given(
    st.lists(
        st.from_regex(r"""[0-9aé=@'",;|.-]([ 0a",]*[b"])?""", fullmatch=True).filter(
            lambda text: not text.startswith('="')  # a spreadsheet's way to write text
        ),
        min_size=1,
        unique=True,
    ),
    st.floats(allow_nan=False, allow_infinity=False),
)
def test_written_ids_and_numbers_read_back_exactly(read, ids, x):
    rows = [(node_id, x, 1.234) for node_id in ids]
    text = io.StringIO()
    write_table(text, ("id", "x", "y"), rows)
    assert rows_of(read(text.getvalue())) == rows


@given(st.text("a1,,\n\n \t#", max_size=30))
def test_text_without_quotes_is_split_as_the_csv_module_splits_it(text):
    parsed = enumerate(csv.reader(io.StringIO(text), skipinitialspace=True), 1)
    filled = [(line, cells) for line, cells in parsed if "".join(cells).strip()]
    expected = [row for row in filled if row[1][0][:2] not in ("#", "# ", "##")]
    rows = grid.Delimited(Path("t.csv"), text, ",").rows_from(1)
    assert list(rows) == expected
    assert rows.column(1) == ["".join(cells[1:2]) for _, cells in expected]


def test_a_table_may_be_copied_with_its_markdown_fence(read):
    assert rows_of(read(f"```csv\n{PLAIN}```\n")) == rows_of(read(PLAIN))


def test_formulas_are_neutralised_only_on_request():
    rows, safe, exact = [("=1+1", "@a", -1.5, np.True_)], io.StringIO(), io.StringIO()
    write_table(safe, "abcd", rows, spreadsheet_safe=True)
    write_table(exact, "abcd", rows)
    assert safe.getvalue().endswith("'=1+1,'@a,-1.5,true\n")
    assert exact.getvalue().endswith("\n=1+1,@a,-1.5,true\n")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "t.csv"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(InputError, match="No space"):
        write_table(path, ["a"], [[1]])
    left = {file.name: file.read_text() for file in tmp_path.iterdir()}
    assert left == {"t.csv": "old", "t.csv.bak": "old"}
