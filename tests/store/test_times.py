"""Periods in ordinary words."""

from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pb_controller.store.times import parse_stretch
from pb_proto.errors import InputError

BERLIN = "CET-1CEST,M3.5.0,M10.5.0/3"
# A Monday morning. The day before had 23 hours there.
NOW_S = datetime.fromisoformat("2030-04-01T09:30+02:00").timestamp()
WORDS = {
    "now": ("2030-04-01T09:30+02", None),
    "Yesterday": ("2030-03-31T00:00+01", "2030-04-01T00:00+02"),
    " last  night": ("2030-03-31T18:00+02", "2030-04-01T08:00+02"),
    "last night 2am": ("2030-04-01T02:00+02", None),
    "last night at 22:15": ("2030-03-31T22:15+02", None),
    "yesterday 1:30": ("2030-03-31T01:30+01", None),
    "22:00": ("2030-03-31T22:00+02", None),
    "9:00": ("2030-04-01T09:00+02", None),
    "12 am": ("2030-04-01T00:00+02", None),
    "monday": ("2030-04-01T00:00+02", "2030-04-02T00:00+02"),
    "last monday": ("2030-03-25T00:00+01", "2030-03-26T00:00+01"),
    "last week": ("2030-03-25T00:00+01", "2030-04-01T00:00+02"),
    "this month": ("2030-04-01T00:00+02", "2030-05-01T00:00+02"),
    "last month": ("2030-03-01T00:00+01", "2030-04-01T00:00+02"),
    "december": ("2029-12-01T00:00+01", "2030-01-01T00:00+01"),
    "2030-02": ("2030-02-01T00:00+01", "2030-03-01T00:00+01"),
    "2030-01-31": ("2030-01-31T00:00+01", "2030-02-01T00:00+01"),
    "2030-01-31 8pm": ("2030-01-31T20:00+01", None),
    "2030-01-31T08:00Z": ("2030-01-31T08:00+00", None),
    "an hour ago": ("2030-04-01T08:30+02", None),
    "48 hours ago": ("2030-03-30T08:30+01", None),
    "90m": ("2030-04-01T08:00+02", "2030-04-01T09:30+02"),
    "10s": ("2030-04-01T09:29:50+02", "2030-04-01T09:30+02"),
    "-1.5h": ("2030-04-01T08:00+02", "2030-04-01T09:30+02"),
    "last hour": ("2030-04-01T08:30+02", "2030-04-01T09:30+02"),
    "the last 13 months": ("2029-03-01T09:30+01", "2030-04-01T09:30+02"),
}


@pytest.mark.parametrize("text", WORDS)
def test_words_name_a_stretch_of_local_time(zone, text):
    zone(BERLIN)
    start, end = WORDS[text]
    found = parse_stretch("--from", text, NOW_S)
    expected = [datetime.fromisoformat(each).timestamp() for each in (start, end or start)]
    assert [found.start_s, found.end_s] == expected


@pytest.mark.parametrize(
    "text", ["", "7", "01/02/2030", "hours", "25:00", "13pm", "2030-13", "99999y", "500ms", "soon"]
)
def test_what_is_ambiguous_or_impossible_is_refused_with_examples(text):
    with pytest.raises(InputError, match=r"--from .*such as yesterday"):
        parse_stretch("--from", text, NOW_S)


@given(st.lists(st.sampled_from([*" :-.0139hmsy", "last ", " ago", "pm", "night", "\0", "٣"])))
def test_any_text_is_a_stretch_or_an_input_error(parts):
    try:
        found = parse_stretch("--from", "".join(parts), NOW_S)
    except InputError:
        return
    assert found.start_s <= found.end_s
