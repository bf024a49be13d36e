"""Forbidden traffic stays off a link even when a default route points along it."""

import secrets
import socket
from contextlib import suppress

import pytest

from tests.support.labs import Lab
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

TOPOLOGY = """
    source,target,delay,allow
    a,b,1ms,not guest
    b,d,1ms,true
    a,c,3ms,true
    c,d,3ms,true
"""
GUEST_PORT, STAFF_PORT = 7000, 7001
POLICY = f"""
    [[tag]]
    name = "guest"
    id = 0
    match = "UDP.dport == {GUEST_PORT}"
    [[class]]
    name = "default"
"""
ELSEWHERE = {4: "192.0.2.1", 6: "2001:db8::1"}


def crosses(lab, capture, port, node, family, address):
    """Whether a datagram goes from a to b. One that must is sent after it, and waited for."""
    marker = secrets.token_bytes(16)
    with lab.socket(node, family) as sender, lab.socket("a", 6) as witness:
        with suppress(OSError):
            sender.sendto(marker, (address, port))
        witness.sendto(marker[::-1], ("ff02::1", 9, 0, link_index(lab)))
        eventually(lambda: capture.links(marker[::-1]), interval_s=0.005)
    return ("a", "b") in capture.links(marker)


def link_index(lab):
    with lab.inside("a"):
        return socket.if_nametoindex(lab.interface("a", "b"))


def add_kernel_default(lab):
    via = lab.request("a", "show neighbors")["neighbors"]
    address, name = next((one["address"], one["interface"]) for one in via if one["id"] == "b")
    lab.run("a", "ip", "-4", "route", "add", "default", "via", "inet6", address, "dev", name)
    lab.run("a", "ip", "-6", "route", "add", "default", "via", address, "dev", name)


def originate_default(lab):
    with lab.editing("b") as config:
        config["router"]["originate_default"] = True


@pytest.mark.parametrize("add_default", [add_kernel_default, originate_default])
def test_guests_never_cross_a_forbidden_link_even_when_it_is_the_last_and_has_the_default(add_default):
    def assert_only_staff_cross():
        for family in (4, 6):
            for node in (lab.host("a"), "a"):
                for address in (lab.address(lab.host("d"), family), ELSEWHERE[family]):
                    where = (node, family, address)
                    eventually(lambda where=where: crosses(lab, capture, STAFF_PORT, *where))
                    assert not crosses(lab, capture, GUEST_PORT, *where), where

    with Lab.start(TOPOLOGY, POLICY, impair=False) as lab, lab.capture() as capture:
        add_default(lab)
        with (
            lab.stream("a", "d", port=GUEST_PORT, rate=300) as guest,
            lab.stream("a", "d", port=GUEST_PORT, rate=300, family=6) as guest6,
        ):
            assert_only_staff_cross()
            lab.link("a", "c", "down")
            lab.wait_converged()
            assert_only_staff_cross()
            # Now d's prefixes leave a's tables, and only the default route matches.
            lab.link("b", "d", "down")
            lab.wait_converged()
            assert_only_staff_cross()
            lab.link("a", "c", "up")
            guest.wait(10)
            guest6.wait(10)
        for stream in (guest, guest6):
            assert stream.result.lost
            assert {link for link in capture.links(stream.marker) if "a" in link} == {("a", "c")}
