import signal
import threading
import time

import pytest

from pb_controller.process.mailbox import Mailbox


@pytest.fixture
def mailbox(monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    return Mailbox()


@pytest.mark.timeout(60)
def test_a_deadline_that_passes_as_the_wait_begins_ends_it(mailbox):
    done = []
    for turn in range(300):
        mailbox.post(lambda: done.append(1))
        mailbox.wait(time.monotonic() + turn * 5e-8)
    assert len(done) == 300


def test_no_job_from_another_thread_is_slept_through(mailbox):
    done = []
    for turn in range(500):
        threading.Thread(target=mailbox.post, args=[lambda: done.append(1)]).start()
        mailbox.wait(float("inf"), lambda turn=turn: len(done) > turn)
    assert len(done) == 500
