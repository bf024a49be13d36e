"""A dump gives every entry that stood throughout, whatever happened to the others meanwhile."""

import socket
from contextlib import closing
from itertools import cycle

import pytest
from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.fibmsg import fibmsg
from pyroute2.netlink.rtnl.ifaddrmsg import ifaddrmsg

from bestqosd.netlink.dumps import dump
from bestqosd.netlink.messages import attributes, decode, encode
from bestqosd.netlink.routes import MAIN_TABLE, RTA_DST, RTMSG, dump_routes
from tests.forwarding.netns import Node
from tests.support.machine import require_root, require_tools

pytestmark = pytest.mark.netns

EARLY = [f"fd00:{n:x}::/48" for n in range(301)]
"""The kernel lists these before the others."""
STABLE = [f"fd01:{n:x}::/48" for n in range(1, 20_001)]


@pytest.fixture
def node():
    require_root()
    require_tools("ip")
    with closing(Node()) as made, made.entered():
        made.ip("link set lo up")
        yield made


def routes(verb, prefixes, table=MAIN_TABLE):
    return [f"route {verb} blackhole {prefix} table {table}" for prefix in prefixes]


def prefixes_in(bodies):
    return {
        f"{socket.inet_ntop(socket.AF_INET6, attributes(body, RTMSG.size).get(RTA_DST, bytes(16)))}/{body[1]}"
        for body in bodies
    }


def read(portions, change, times=None):
    """The bodies, with `change()` called after each datagram, or after the first few."""
    bodies = []
    for count, portion in enumerate(portions):
        bodies += portion
        if times is None or count < times:
            change()
    return bodies


def pump(node, table):
    """Each call takes 300 of the early routes away or puts them back. The last addition restarts the walk."""
    away = [*routes("delete", EARLY, table), *routes("add", EARLY[:1], table)]
    steps = cycle([away, routes("add", EARLY[1:], table)])
    return lambda: node.ip(*next(steps))


@pytest.mark.parametrize("dumped", [MAIN_TABLE, 1000, None])
def test_ipv6_routes_are_not_skipped_when_earlier_ones_are_deleted(node, dumped):
    table = dumped or 1000
    node.ip(*routes("add", EARLY + STABLE, table))
    bodies = read(dump_routes(socket.AF_INET6, dumped), pump(node, table), times=1)
    assert set(STABLE) - prefixes_in(bodies) == set()


def test_a_table_that_never_rests_is_read_in_full_and_little_more_than_once(node):
    nested = ["::/0", "fd01::/16", "fd01:1::/32", "fd01:800::/21"]
    by_source = ["::/0 from fd09::/64", "fd01:800::/21 from fd09::/64", "fd01:900::/24 from fd09::/64"]
    stable = STABLE[:5000]
    node.ip(*routes("add", EARLY + stable + nested + by_source))
    bodies = read(dump_routes(socket.AF_INET6, MAIN_TABLE), pump(node, MAIN_TABLE))
    assert {*stable, *nested, "fd01:900::/24"} - prefixes_in(bodies) == set()
    assert len(bodies) < 2 * len(stable)


def test_a_quiet_table_is_read_once(node):
    node.ip(*routes("add", STABLE[:2000]))
    elsewhere = cycle([routes("add", EARLY[:1], 7), routes("delete", EARLY[:1], 7)])
    bodies = read(dump_routes(socket.AF_INET6, MAIN_TABLE), lambda: node.ip(*next(elsewhere)))
    assert len(bodies) == 2000


def test_ipv4_routes_to_one_address_are_not_skipped(node):
    """The kernel resumes at an address, but counts the routes to it."""
    node.ip(*(f"route add blackhole 10.0.0.0/8 metric {n}" for n in range(1, 2001)))
    deletions = [f"route delete 10.0.0.0/8 metric {n}" for n in range(1, 101)]
    bodies = read(dump_routes(socket.AF_INET, MAIN_TABLE), lambda: node.ip(*deletions), times=1)
    assert len(set(bodies)) == 2000


def test_rules_are_not_skipped_though_their_dump_is_never_flagged(node):
    node.ip(*(f"rule add priority {n} table 7" for n in range(1, 2001)))
    portions = dump(rtnl.RTM_GETRULE, encode(fibmsg, family=socket.AF_INET), [rtnl.RTNLGRP_IPV4_RULE])
    bodies = read(portions, lambda: node.ip(*(f"rule delete priority {n}" for n in range(1, 101))), times=1)
    assert {decode(fibmsg, body).get_attr("FRA_PRIORITY") for body in bodies} >= set(range(101, 2001))


@pytest.mark.parametrize("times", [1, None])
def test_a_dump_that_the_kernel_flags_is_read_again_but_not_for_ever(node, times):
    addresses = [f"10.0.{n >> 8}.{n & 255}" for n in range(1500)]
    node.ip(*(f"address add {address}/32 dev lo" for address in addresses))
    doomed = iter(addresses)
    portions = dump(rtnl.RTM_GETADDR, encode(ifaddrmsg, family=socket.AF_INET))
    bodies = read(portions, lambda: node.ip(f"address delete {next(doomed)}/32 dev lo"), times)
    assert {decode(ifaddrmsg, body).get_attr("IFA_LOCAL") for body in set(bodies)} >= set(doomed)


def test_another_daemon_s_large_table_does_not_make_us_read_ours_again(node):
    node.ip(*(f"{command} protocol 99" for command in routes("add", STABLE[:2000], 2000)))
    elsewhere = cycle([routes("add", EARLY[:1], 1000), routes("delete", EARLY[:1], 1000)])
    assert len(read(dump_routes(socket.AF_INET6, None, 99), lambda: node.ip(*next(elsewhere)))) == 2000
