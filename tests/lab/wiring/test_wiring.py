"""Cables on their own, with static addresses in place of daemons."""

import json
import signal
import subprocess
from pathlib import Path

import pytest

from bestqosd.errors import BestqosError
from tests.support.labs import bare_cable
from tests.support.machine import require_root, require_tools
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns


@pytest.fixture(autouse=True)
def machine():
    require_root()
    require_tools("ip", "tc", "ping")


def has_carrier(lab, node):
    flags = json.loads(lab.run(node, "ip", "-j", "link", "show", "eth1").stdout)[0]["flags"]
    assert "UP" in flags
    return "LOWER_UP" in flags


def dropped_frames(lab):
    """By each port of the wiring closet."""
    command = ["tc", "-n", lab.running.places.closet, "-j", "-s", "qdisc"]
    queues = json.loads(subprocess.check_output(command))
    return [queue["drops"] for queue in queues if queue["handle"] == "1:" and queue["dev"].startswith("port")]


def least_delay_ms(lab, source, target):
    with lab.stream(source, target, rate=500) as stream:
        stream.wait(100)
    return min(stream.result.delays_ms)


def test_each_direction_has_its_own_delay_and_returns_to_it():
    with bare_cable(impair=True) as lab:
        lab.set_delay("b", "a", "30ms", one_way=True)
        assert min(eventually(lambda: lab.ping("a", "b", count=1))) >= 35
        eventually(lambda: min(lab.ping("a", "b"), default=60) < 45)
        lab.set_delay("a", "b", "1ms")
        lab.link("a", "b", "up")
        eventually(lambda: 5 <= least_delay_ms(lab, "a", "b") < 5.5)
        eventually(lambda: 15 <= least_delay_ms(lab, "b", "a") < 15.5)


def test_changing_the_delay_loses_nothing():
    with bare_cable(impair=True) as lab:
        with lab.stream("a", "b") as stream:
            for delay in ("40ms", "1ms"):
                lab.set_delay("a", "b", delay)
                stream.wait(200)
        stream.assert_lossless()
        assert 1 <= min(stream.result.delays_ms) < 2
        assert sum(delay >= 40 for delay in stream.result.delays_ms) >= 200


@pytest.mark.parametrize("impair", [True, False])
def test_down_drops_the_carrier_and_cut_only_the_frames(impair):
    with bare_cable(impair) as lab:
        for state in ("cut", "up", "down", "up", "cut", "down", "cut", "down", "up"):
            lab.link("b", "a", state)
            assert [has_carrier(lab, node) for node in "ab"] == [state != "down"] * 2
            assert lab.status()["links"][0]["state"] == state
            if state == "up":
                eventually(lambda: lab.ping("a", "b", count=1, wait_s=0.3))
            else:
                assert not lab.ping("a", "b", count=1, wait_s=0.1)


def test_a_cut_works_in_both_directions():
    with bare_cable(impair=True) as lab:
        with lab.stream("a", "b") as there, lab.stream("b", "a") as back:
            lab.link("a", "b", "cut")
            assert not lab.ping("a", "b", count=1, wait_s=0.2)
            eventually(lambda: min(dropped_frames(lab)) > 200)
            lab.link("a", "b", "up")
            there.wait(10)
            back.wait(10)
        assert there.result.longest_gap_s > 0.15 and back.result.longest_gap_s > 0.15


def test_without_impairment_a_cable_is_quick_and_its_delay_and_queue_cannot_be_set():
    with bare_cable(impair=False) as lab:
        assert min(lab.ping("a", "b", count=10)) < 2
        with pytest.raises(BestqosError, match="--no-impair"):
            lab.set_delay("a", "b", "5ms")
        with pytest.raises(BestqosError, match="--no-impair"):
            lab.set_queue("a", "b", "5ms")
        assert lab.status()["links"][0]["queue_us"] is None


def test_taking_a_lab_down_ends_whatever_runs_in_it():
    with bare_cable(impair=True) as lab:
        stubborn = lab.spawn("a", "sleep", "60")
        eventually(lambda: Path(f"/proc/{stubborn.pid}/comm").read_text() == "sleep\n")
        stubborn.send_signal(signal.SIGSTOP)
        lab._children.remove(stubborn)
    assert stubborn.poll() is not None
    assert not lab.running.places.namespaces()
    assert not lab.running.places.directory.exists()
