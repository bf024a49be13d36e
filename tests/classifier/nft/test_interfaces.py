"""Patterns in the table, against what `Sections` makes of the same names."""

import socket

import pytest

from bestqosd.classifier import with_interfaces
from bestqosd.protocol.sections import Sections
from bestqosd.routing.traffic import EVERYTHING, tagged
from tests.classifier.rig import ip, policy_of, steering_of

pytestmark = pytest.mark.netns

NAMES = ["wg0", "wg1", "wg", "wgx1", "wgx", "w1", "tun1", "tun12", "other", "fifteen-letters"]


def refuses(rig, number, port=8, ttl=64):
    client = rig.socket(rig.router)
    client.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, ttl)
    try:
        client.sendto(b"tagged", (f"10.7.{number}.1", port))
    except PermissionError:
        return True
    return False


async def guard(classifier, order, present=()):
    """A section whose name here ends in "!" forbids all UDP."""
    guards = {
        name.rstrip("!"): EVERYTHING & ~tagged(0) if name.endswith("!") else EVERYTHING
        for name in order.split()
    }
    policy = with_interfaces(policy_of({}, ["UDP"], guards=guards, sections=Sections(tuple(guards))), present)
    await classifier.apply(policy, steering_of(policy))
    return policy


def add_interfaces(names):
    for n, name in enumerate(names):
        ip(f"link add {name} up type veth peer name far{n}\nlink set far{n} up")
        ip(f"route add 10.7.{n}.0/24 dev {name}")


async def test_each_interface_has_the_policy_of_its_own_section(rig, classifier):
    add_interfaces(NAMES)
    for order in (
        "wg*! wg1",
        "wgx* wg*! w*",
        "wg*! wgx*",
        "w? tun? *! other",
        "tun?! *1! wg*",
        "fifteen-letters*!",
    ):
        policy = await guard(classifier, order, NAMES)
        expected = [policy.guards.get(policy.sections.find(name), EVERYTHING) != EVERYTHING for name in NAMES]
        assert [refuses(rig, n) for n in range(len(NAMES))] == expected, order
        assert True in expected and False in expected


async def test_a_final_star_guards_a_new_interface_from_its_first_packet_but_lets_hellos_by(rig, classifier):
    await guard(classifier, "wg*!")
    add_interfaces(["wg5"])
    assert refuses(rig, 0) and refuses(rig, 0, port=1021) and not refuses(rig, 0, port=1021, ttl=255)
