import json
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pb_proto.mqtt.messages import (
    MAX_BATCH_BYTES,
    MAX_BATCH_REPORTS,
    MAX_REPORT_BYTES,
    BadMessage,
    Batch,
    Report,
    Setpoint,
)
from support.payloads import KINDS, MALFORMED, payloads_near


@settings(max_examples=300)
@given(st.one_of([st.tuples(st.just(kind), payloads_near(kind)) for kind in KINDS]))
def test_a_payload_is_refused_or_survives_a_round_trip(case):
    kind, payload = case
    with suppress(BadMessage):
        encoded = kind.decode(payload).encode()
        json.loads(encoded, parse_constant=lambda name: pytest.fail(f"{name} got through"))


def test_malformed_payloads_are_refused_by_every_kind():
    for kind in KINDS:
        if any(field.is_required() for field in kind.model_fields.values()) or kind is Report:
            for payload in MALFORMED:
                with pytest.raises(BadMessage):
                    kind.decode(payload, MAX_BATCH_BYTES)


@pytest.mark.parametrize("number", ["NaN", "Infinity", "-Infinity", "true", '"1"', "1e999"])
def test_only_finite_numbers_are_numbers(number):
    with pytest.raises(BadMessage, match="energy_j"):
        Report.decode(f'{{"energy_j":{number}}}'.encode())
    with pytest.raises(BadMessage, match="power_w"):
        Setpoint.decode(f'{{"slot":1,"valid_s":1,"power_w":{number}}}'.encode())


def test_the_stated_limits():
    report = b'{"energy_j":0.3}'
    assert Report.decode(report.ljust(MAX_REPORT_BYTES)).energy_j == 0.3
    with pytest.raises(BadMessage, match="the limit is 4096"):
        Report.decode(report.ljust(MAX_REPORT_BYTES + 1))
    with pytest.raises(BadMessage, match="at most 1000"):
        Batch.parse({"reports": [{}] * (MAX_BATCH_REPORTS + 1)})
