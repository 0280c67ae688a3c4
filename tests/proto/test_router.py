"""Topic filters, judged by paho's matcher."""

from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from pb_proto.mqtt.router import Router

NAMES = ["a", "", "(a)", "a|b", ".", "a\n"]
topics = st.lists(st.sampled_from(NAMES), min_size=1, max_size=3).map("/".join)
filters = st.builds(
    lambda levels, rest: "/".join(levels + rest),
    st.lists(st.sampled_from([*NAMES, "+", "+", "+"]), max_size=3),
    st.sampled_from([[], ["#"]]),
)


@given(st.lists(filters, max_size=6), topics)
def test_a_message_goes_to_the_first_matching_filter_alone(patterns, topic):
    router, called = Router(), []
    for number, pattern in enumerate(patterns):
        router.route(pattern, lambda *_, number=number: called.append(number))
    router.deliver(topic, b"", False)
    assert called == [n for n, one in enumerate(patterns) if topic_matches_sub(one, topic)][:1]
