"""What an operator may do without losing a packet. Traffic runs both ways between a and d, through b."""

import os
import signal
from contextlib import contextmanager

import pytest

from bestqosd.lab.places import write_key
from tests.support.labels import kernel_labels, listed_labels
from tests.support.labs import EF, Lab
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

DIAMOND = """
source,target,delay,cost
a,b,2ms,10
b,d,2ms,10
a,c,6ms,20
c,d,6ms,20
"""
USUAL, OTHER = ["a", "b", "d"], ["a", "c", "d"]


@pytest.fixture(scope="module")
def patient_lab():
    with Lab.start(DIAMOND, '[router]\nhello = "500ms"\ndead = "30s"\ngrace = "20s"') as lab:
        yield lab


@pytest.fixture(scope="module")
def hasty_lab():
    with Lab.start(DIAMOND, '[router]\nhello = "100ms"\ndead = "3s"') as lab:
        yield lab


@pytest.fixture
def lab(patient_lab):
    """Neighbours outwait a restart."""
    wait_for_rest(patient_lab)
    return patient_lab


@pytest.fixture
def hasty(hasty_lab):
    """Neighbours notice a restart as a silence."""
    wait_for_rest(hasty_lab)
    return hasty_lab


def wait_for_rest(lab):
    lab.wait_converged()
    eventually(lambda: not any(listed_labels(lab, router, "retired") for router in lab.routers))


@contextmanager
def losing_nothing(lab):
    """Until the lab is at rest again and the labels that it has left are gone."""
    lab.wait_converged()
    with (
        lab.stream("a", "d", rate=500, dscp=EF) as there,
        lab.stream("d", "a", rate=500, family=6) as back,
    ):
        yield there
        wait_for_rest(lab)
        there.wait(50)
    there.assert_lossless()
    back.assert_lossless()


def wait_for_path(lab, hops):
    eventually(lambda: lab.path("a", "d", dscp=EF) == hops)
    eventually(lambda: lab.path("d", "a") == hops[::-1])


def wait_until_missed(lab, router):
    """The neighbour that notices first may go round by the other, and then keeps no stale label."""

    def states():
        neighbors = "bc" if router in "ad" else "ad"
        rows = [row for one in neighbors for row in lab.request(one, "show neighbors")["neighbors"]]
        return {row["state"] for row in rows if row["id"] == router}

    eventually(lambda: states() == {"stale"})


def flush_links(lab):
    """Returns once each router has read all that its neighbours sent before: a trace queues behind it."""
    for router, neighbor in ("ab", "ac", "db", "dc"):
        assert lab.request(router, "trace", destination=neighbor)["delivered"]


def state_path(lab, router):
    return lab.config_path(router).with_name("state.json")


def log_since(lab, router):
    start = len(lab.log(router))
    return lambda: lab.log(router)[start:]


@pytest.mark.parametrize("router", ["a", "b"], ids=["ingress and egress", "transit"])
def test_a_killed_daemon_is_replaced_and_its_labels_are_swept(lab, router):
    old, news = listed_labels(lab, router), log_since(lab, router)
    assert old <= kernel_labels(lab, router)
    with losing_nothing(lab):
        lab.stop(router, kill=True)
        lab.start_router(router)
    assert "adopted" in news()
    eventually(lambda: kernel_labels(lab, router) == listed_labels(lab, router))
    assert old.isdisjoint(listed_labels(lab, router))
    wait_for_path(lab, USUAL)


@pytest.mark.parametrize("router", ["a", "b"], ids=["ingress and egress", "transit"])
def test_a_killed_daemon_that_its_neighbours_have_given_up_on(hasty, router):
    with losing_nothing(hasty) as stream:
        hasty.stop(router, kill=True)
        wait_until_missed(hasty, router)
        stream.wait(200)
        hasty.start_router(router)
    wait_for_path(hasty, USUAL)


def test_all_daemons_killed_and_started_at_once(lab):
    with losing_nothing(lab):
        for router in lab.routers:
            lab.stop(router, kill=True)
        for router in lab.routers:
            lab.running.launch(lab.running.router(router))


def test_a_stopped_daemon_still_forwards(hasty):
    with losing_nothing(hasty) as stream:
        os.kill(hasty.pid("d"), signal.SIGSTOP)
        try:
            wait_until_missed(hasty, "d")
            stream.wait(200)
        finally:
            os.kill(hasty.pid("d"), signal.SIGCONT)


def test_a_transit_daemon_that_is_told_to_stop_lets_traffic_leave_first(lab):
    with losing_nothing(lab):
        lab.stop("b")
        wait_for_path(lab, OTHER)
        lab.start_router("b")
    wait_for_path(lab, USUAL)


def test_a_daemon_that_is_told_to_stop_waits_for_a_neighbour_that_is_busy(lab):
    with losing_nothing(lab) as stream:
        os.kill(lab.pid("a"), signal.SIGSTOP)
        try:
            os.kill(lab.pid("b"), signal.SIGTERM)
            stream.wait(400)
        finally:
            os.kill(lab.pid("a"), signal.SIGCONT)
        lab.stop("b")
        wait_for_path(lab, OTHER)
        lab.start_router("b")
    wait_for_path(lab, USUAL)


def test_a_reload_that_adds_a_class_and_one_that_removes_it(lab):
    with losing_nothing(lab):
        with lab.editing("a") as config:
            config["class"].insert(0, {"name": "calls", "match": "IP.dscp == EF", "max_delay": "5ms"})
        eventually(lambda: lab.request("a", "show classes")["classes"][0]["packets"] > 20)
        with lab.editing("a") as config:
            del config["class"][0]


def test_a_key_rotation_keeps_every_adjacency(lab):
    logs = [log_since(lab, router) for router in lab.routers]
    with losing_nothing(lab):
        for router in lab.routers:
            write_key(lab.config_path(router).with_name("next.key"), "the key that comes next")
            with lab.editing(router) as config:
                config["key"].append({"id": 200, "file": "next.key"})
        flush_links(lab)
        for router in lab.routers:
            with lab.editing(router) as config:
                del config["key"][0]
        flush_links(lab)
    assert not any("neighbor_down" in news() for news in logs)
    for router in lab.routers:
        assert "dropped_unknown_key" not in lab.request(router, "show status")["counters"]


def test_a_drain_moves_transit_traffic_and_outlasts_a_crash(lab):
    with losing_nothing(lab):
        lab.request("b", "drain")
        wait_for_path(lab, OTHER)
        assert lab.ping("a", "b")
        lab.stop("b", kill=True)
        lab.start_router("b")
        lab.wait_converged()
        assert lab.request("b", "show status")["drained"]
        assert lab.path("a", "d", dscp=EF) == OTHER
        lab.request("b", "undrain")
        wait_for_path(lab, USUAL)


def test_a_metric_change(lab):
    with losing_nothing(lab):
        for values, hops in (({"delay": "50ms", "cost": 90}, OTHER), ({"delay": "2ms", "cost": 10}, USUAL)):
            with lab.editing("b") as config:
                for neighbor in "ad":
                    config["interface"][lab.interface("b", neighbor)] |= values
            wait_for_path(lab, hops)


def test_a_link_that_comes_back(lab):
    lab.link("b", "d", "down")
    wait_for_path(lab, OTHER)
    with losing_nothing(lab):
        lab.link("b", "d", "up")
        wait_for_path(lab, USUAL)


def test_damaged_state_means_a_cold_start_that_reuses_no_label(lab):
    old, news = listed_labels(lab, "b"), log_since(lab, "b")
    lab.stop("b", kill=True)
    state_path(lab, "b").write_bytes(state_path(lab, "b").read_bytes()[:30])
    lab.start_router("b")
    assert "state.json is damaged" in news()
    assert "adopted" not in news()
    assert old.isdisjoint(kernel_labels(lab, "b"))
    lab.wait_converged()
    assert old.isdisjoint(listed_labels(lab, "b"))
    wait_for_path(lab, USUAL)
