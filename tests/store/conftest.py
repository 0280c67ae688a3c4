import time

import pytest


@pytest.fixture
def zone(monkeypatch):
    """Sets the local time zone, by a POSIX rule, which needs no zone database."""

    def set_zone(rule):
        monkeypatch.setenv("TZ", rule)
        time.tzset()

    set_zone("UTC0")
    yield set_zone
    monkeypatch.undo()
    time.tzset()
