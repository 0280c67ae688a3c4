"""Payloads that are nearly right, for fuzzing."""

import json

from hypothesis import strategies as st

from pb_proto.mqtt import border, messages, telemetry  # noqa: F401 (they define the kinds)


def _kinds(base):
    for kind in base.__subclasses__():
        yield kind
        yield from _kinds(kind)


KINDS = sorted(
    {kind for kind in _kinds(messages.Payload) if kind.__module__.startswith("pb_proto.mqtt")},
    key=lambda kind: kind.__name__,
)
KEYS = sorted({key for kind in KINDS for key in kind.model_fields})
ODD_VALUES = [
    *(None, True, 0, -1, 1, 2**53, 10**400, -0.0, 5e-324, 0.3, 1e7, 1e308, -1e308),
    *(float("nan"), float("inf"), "", "1", "d0", "b0", "\ud800", "\0", "#/+", "x" * 200, [], {}),
]
MALFORMED = [
    *(b"", b"null", b"[]", b"{", b"\xff\xfe", b"1e999", b'{"energy_j":1e999}'),
    *(b"[" * 4000, b'{"reports":' + b"[" * 100_000, b'{"energy_j":' + b"9" * 4000 + b"}"),
]

values = st.recursive(
    st.sampled_from(ODD_VALUES) | st.floats() | st.integers(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner),
    max_leaves=5,
)


def payloads_near(kind):
    objects = st.fixed_dictionaries({}, optional=dict.fromkeys(kind.model_fields, values))
    return objects.map(lambda item: json.dumps(item).encode()) | st.binary(max_size=30)
