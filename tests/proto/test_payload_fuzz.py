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
    BeaconState,
    Packet,
    Report,
    Request,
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


SOUND = [
    (Report, {"energy_j": 0.3, "slot": 4, "seq": 9, "active": 0.5, "x": 1.0, "y": 2.0}),
    (Setpoint, {"slot": 1, "power_w": 2.0, "valid_s": 3.0, "duty": 0.5, "run": "a", "term": 2}),
    (BeaconState, {"slot": 1, "power_w": 2.0, "failsafe": True}),
    (Packet, {"count": 2, "received_w": 1e-4}),
    (Batch, {"reports": [{"id": "d0", "energy_j": 1}]}),
    (Request, {"action": "override", "id": "b0", "power_w": 1.0, "duration_s": 5.0}),
]


@given(st.sampled_from(SOUND), st.randoms(), st.sampled_from([None, 0, 2]), st.text(max_size=9))
def test_a_sound_payload_is_read_whatever_its_order_spacing_or_other_keys(
    case, chance, indent, text
):
    kind, values = case
    items = [*values.items(), (f"vendor_{text}", {"note": [text, None]})]
    chance.shuffle(items)
    decoded = kind.decode(json.dumps(dict(items), indent=indent).encode())
    assert json.loads(decoded.encode()) == {"v": 1} | values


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
