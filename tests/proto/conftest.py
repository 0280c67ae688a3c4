import pytest

from pb_proto.mqtt.link import Link
from pb_proto.mqtt.settings import MqttSettings
from support.picky_broker import PickyBroker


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


@pytest.fixture
def picky(rig):
    """Makes a stricter front for the rig's broker, from a rule."""
    made = []

    def make(rule):
        made.append(PickyBroker(rig.port, rule))
        return made[-1]

    yield make
    for front in made:
        front.close()
