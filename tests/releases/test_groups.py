"""Routers of a past release forward what newer ones share among them, whatever its queue."""

import os
import signal

import pytest

from tests.releases.networks import lab_of
from tests.support.crowds import Crowd
from tests.support.labs import EF
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

TOPOLOGY = "source,target\ns,a\na,b\nb,d\na,c\nc,d\n"
POLICY = """
    [router]
    dead = "30s"
    [[class]]
    name = "voice"
    match = "IP.dscp == EF"
    priority = true
"""


def test_a_new_router_among_old_ones_shares_flows_and_all_arrive(old, new, tmp_path):
    with lab_of(old, tmp_path, TOPOLOGY, POLICY, "--no-impair") as (lab, _):
        os.kill(lab.pid("a"), signal.SIGUSR1)
        eventually(lambda: lab.pid("a") is None)
        lab.start_router("a")
        assert new.is_running_as(lab.pid("a"))
        lab.wait_converged()
        for source, target, queue, ways in (("a", "d", 5, 2), ("s", "d", 0, 2), ("d", "s", 0, 1)):
            with Crowd(lab, source, target, 48, dscp=EF) as crowd:
                crowd.wait(3)
            assert not any(crowd.lost()) and crowd.queues() == {queue}
            assert len(set(map(frozenset, crowd.links()))) == ways
            assert lab.request(source, "trace", destination=target)["delivered"]
        # Nothing new is asked of the old routers.
        with lab.editing("a") as config:
            config["class"][0]["duplicate"] = True
        (voice,) = lab.request("a", "explain", destination="d", class_name="voice")["classes"]
        assert "sent once, since the last router cannot take copies" in voice["reason"]
        assert lab.ping("a", "d", dscp=EF)
        assert {row["reason"] for row in lab.request("a", "show repairs")["repairs"]} == {
            "the neighbour's release has no repairs"
        }
        assert not any(
            row["watched"] or row["condition"] for row in lab.request("a", "show neighbors")["neighbors"]
        )
        assert not lab.request("b", "show status")["counters"].get("dropped_unknown_label")
        assert not any(lab.request(router, "show status")["warnings"] for router in lab.routers)
