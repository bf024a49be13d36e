import time

from bestqosd.daemon.heartbeat import Heartbeat
from tests.support.waiting import eventually


def test_it_speaks_for_a_loop_that_has_fallen_silent():
    sent = []
    heartbeat = Heartbeat(lambda: sent.append(True), lambda: 0.01)
    heartbeat.start()
    eventually(lambda: len(sent) > 3)
    heartbeat.stop()


def test_a_loop_that_is_stuck_for_good_is_left_to_look_dead():
    sent, looks = [], []
    heartbeat = Heartbeat(lambda: sent.append(True), lambda: looks.append(True) or 0.01)
    heartbeat.note(time.monotonic() - 60)
    heartbeat.start()
    eventually(lambda: len(looks) > 20)
    heartbeat.stop()
    assert not sent
