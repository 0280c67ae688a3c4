import math

import pytest

from pb_proto.lease import Lease
from pb_proto.mqtt.messages import Setpoint


def offer(lease, slot, run="a", at=0.0, stop=None):
    return lease.renew(Setpoint(slot=slot, power_w=1.0, valid_s=10.0, run=run, stop=stop), at)


@pytest.fixture
def lease():
    made = Lease()
    assert made.ends_at == math.inf and offer(made, 5)
    return made


def test_a_lease_counts_from_receipt_and_an_older_setpoint_does_not_prolong_it(lease):
    assert offer(lease, 6, at=3.0) and not offer(lease, 5, at=4.0)
    assert lease.ends_at == 13.0


def test_a_slot_can_be_amended_but_not_revived(lease):
    assert offer(lease, 5, at=1.0)
    assert not offer(lease, 5, at=20.0)


def test_a_stop_is_never_too_old_and_no_late_copy_lifts_it(lease):
    assert offer(lease, 1, stop=True) and not offer(lease, 5) and lease.stopped
    assert offer(lease, 6) and not lease.stopped


def test_a_new_run_may_start_over_and_the_former_does_not_come_back_late(lease):
    assert offer(lease, 1, run="b")
    assert not offer(lease, 5, run="a") and not offer(lease, 5, run="a", at=99.0)


def test_a_sender_without_a_run_may_start_over_once_the_lease_has_ended(lease):
    assert not offer(lease, 1, run=None) and offer(lease, 1, run=None, at=11.0)
