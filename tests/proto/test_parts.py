import base64
import random
import zlib

from hypothesis import given
from hypothesis import strategies as st

from pb_proto.mqtt.limits import MAX_PACKET_BYTES, packet_bytes
from pb_proto.mqtt.parts import Joiner, Part, part_topic, split


@given(st.integers(0, 20_000), st.integers(1024, 9000), st.integers(0, 99))
def test_parts_fit_the_limit_and_join_in_any_order_among_leftovers(size, limit_bytes, seed):
    chance = random.Random(seed)
    payload = chance.randbytes(size)
    parts = split("pb/lab/layout", payload, limit_bytes)
    for part in parts:
        assert packet_bytes(part_topic("pb/lab/layout", part.index), part.encode()) <= limit_bytes
    retained = parts + split("pb/lab/layout", chance.randbytes(30_000), limit_bytes)[len(parts) :]
    chance.shuffle(retained)
    joiner = Joiner()
    assert [whole for part in retained if (whole := joiner.add(part)) is not None] == [payload]


def test_what_is_not_base64_not_zlib_or_too_large_joins_to_nothing():
    huge = base64.b64encode(zlib.compress(bytes(MAX_PACKET_BYTES + 1))).decode()
    for data in ("é", "abc", "abcd", huge):
        assert Joiner().add(Part(key="k", index=0, count=1, data=data)) is None
