import pytest

from pb_proto.mqtt.link import Link
from pb_proto.mqtt.settings import MqttSettings


@pytest.fixture
def link_to():
    """Makes links, not yet started, and closes them afterwards."""
    made = []

    def make(port, will=None, **settings):
        made.append(Link(MqttSettings(port=port, **settings), "test", will, retry_s=0.1))
        return made[-1]

    yield make
    for link in made:
        link.close(0.2)
