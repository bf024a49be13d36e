"""Real daemons leave links that go silent or lossy, and a duplicated call never notices.

Hellos would take 30 s, so whatever moves the traffic here is the echoes.
"""

import os
import signal
from contextlib import ExitStack

import pytest

from tests.support.labs import EF, Lab
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

TOPOLOGY = "source,target,delay\ns,a,1ms\na,b,1ms\nb,d,1ms\na,c,5ms\nc,d,5ms\n"
POLICY = """
    [router]
    dead = "30s"
    [[class]]
    name = "voice"
    match = "IP.dscp == EF"
    duplicate = true
"""


@pytest.fixture
def lab():
    with Lab.start(TOPOLOGY, POLICY) as made:
        eventually(
            lambda: all(row["watched"] for name in made.routers for row in rows(made, name, "neighbors"))
        )
        yield made


def rows(lab, router, what):
    return lab.request(router, f"show {what}")[what]


def repair(lab, router, neighbor):
    return next(row for row in rows(lab, router, "repairs") if row["neighbor"] == neighbor)


def calls(lab, stack):
    return [stack.enter_context(lab.stream("s", "d", dscp=EF, family=family, rate=200)) for family in (4, 6)]


def assert_unharmed(streams):
    for stream in streams:
        stream.assert_lossless()


def test_a_cut_in_one_direction_is_repaired_without_the_far_daemon_and_a_duplicated_call_loses_nothing(lab):
    assert repair(lab, "b", "d")["ways"][0]["path"] == list("bacd")
    assert repair(lab, "s", "a")["reason"] == "no other path leads to the neighbour"
    (voice,) = lab.request("s", "explain", destination="d", class_name="voice")["classes"]
    assert (voice["copy"]["path"], voice["copy"]["shared_links"]) == (list("sacd"), 1)
    with ExitStack() as stack:
        streams, plain = calls(lab, stack), stack.enter_context(lab.stream("s", "d"))
        # With a stopped, nothing but b's repair can get the plain stream through.
        for name in "ad":
            os.kill(pid := lab.pid(name), signal.SIGSTOP)
            stack.callback(os.kill, pid, signal.SIGCONT)
        lab.link("b", "d", "cut", one_way=True)
        plain.wait(200)
        eventually(lambda: repair(lab, "b", "d")["packets"] >= 200)
        assert repair(lab, "b", "d")["diverted"] == "silence"
    assert_unharmed(streams)
    eventually(lambda: lab.path("s", "d") == list("sacd"))
    assert "diverted neighbor=d interface=eth2 cause=silence" in lab.log("b")
    assert "neighbor_down" not in lab.log("b")
    (voice,) = lab.request("s", "explain", destination="a", class_name="voice")["classes"]
    assert voice["reason"].endswith("sent once, since there is no other path for this traffic")
    lab.link("b", "d", "up")
    eventually(lambda: lab.path("s", "d") == list("sabd"))


def test_a_lossy_link_is_left_and_a_call_on_paths_far_apart_hears_everything_once(lab):
    lab.set_delay("c", "d", "100ms")
    lab.set_delay("a", "c", "100ms")
    with ExitStack() as stack:
        streams = calls(lab, stack)
        lab.set_loss("a", "b", "20%", one_way=True)
        eventually(lambda: repair(lab, "a", "b")["diverted"] == "loss")
        eventually(lambda: lab.path("s", "d") == list("sacd"))
        streams[0].wait(100)
    assert_unharmed(streams)
    assert lab.path("d", "s") == list("dbas")
    assert lab.request("a", "show status")["counters"]["links_lossy"] == 1


def test_a_lost_carrier_costs_one_gap_and_a_restart_of_either_end_is_no_failure(lab):
    with ExitStack() as stack:
        streams = calls(lab, stack)
        for name in "sd":
            os.kill(lab.pid(name), signal.SIGUSR1)
            eventually(lambda name=name: lab.pid(name) is None)
            streams[0].wait(100)
            lab.start_router(name)
            lab.wait_converged()
        assert not any("diverted" in lab.log(name) for name in lab.routers)
        with lab.stream("s", "d") as plain:
            lab.link("b", "d", "down")
            lab.wait_converged()
    assert_unharmed(streams)
    missing = plain.result.missing
    assert not missing or missing == list(range(missing[0], missing[-1] + 1))
    assert lab.path("s", "d") == list("sacd")


def test_a_link_whose_end_takes_a_new_mac_address_is_watched_and_used_again(lab):
    lab.run("b", "ip", "link", "set", lab.interface("b", "d"), "address", "02:00:00:00:99:99")

    def well_after_several_times_detect():
        with lab.stream("s", "d") as stream:
            stream.wait(1000)
        for near, far in ("bd", "db"):
            (row,) = (one for one in rows(lab, near, "neighbors") if one["id"] == far)
            assert row["watched"] and not row["condition"]
        assert (lab.path("s", "d"), lab.path("d", "s")) == (list("sabd"), list("dbas"))

    eventually(well_after_several_times_detect)
