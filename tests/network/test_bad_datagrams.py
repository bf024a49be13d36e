"""Router a, of the line a - b - c, is sent datagrams that it must count and otherwise ignore."""

import random
import socket
from contextlib import contextmanager, suppress

import pytest

from bestqosd.protocol import wire
from bestqosd.protocol.settings import DEFAULT_PORT
from bestqosd.protocol.wire.datagrams import MAX_DATAGRAM
from bestqosd.protocol.wire.messages import Hello, Packet
from tests.support.labs import Lab
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

_IPV6, _UDP_PAYLOAD = 0x86DD, 48


@pytest.fixture(scope="module")
def lab():
    with Lab.start("source,target\na,b\nb,c", '[router]\nhello = "200ms"\ndead = "30s"', impair=False) as lab:
        yield lab


@pytest.fixture(scope="module")
def recorded(lab):
    """All that b sent to a in a whole session: greetings, updates, hellos and the goodbye."""
    lab.stop("b")
    with lab.inside("a"), socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as tap:
        tap.bind((lab.interface("a", "b"), _IPV6))
        tap.setblocking(False)
        lab.start_router("b")
        lab.wait_converged()
        lab.stop("b")
        packets = read_datagrams(tap)
    lab.start_router("b")
    assert len(packets) > 5
    return packets


def read_datagrams(tap):
    packets = []
    with suppress(BlockingIOError):
        while True:
            packets.append(tap.recv(2000))
    return [
        packet[_UDP_PAYLOAD:]
        for packet in packets
        if packet[6] == socket.IPPROTO_UDP and int.from_bytes(packet[42:44]) == DEFAULT_PORT
    ]


def link_local(lab, node, interface):
    shown = lab.run(node, "ip", "-6", "-brief", "address", "show", interface, "scope", "link").stdout
    return shown.split()[2].partition("/")[0]


def send(lab, datagrams, node="b"):
    target = link_local(lab, "a", lab.interface("a", node))
    with lab.inside(node), socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sender:
        index = socket.if_nametoindex(lab.interface(node, "a"))
        for data in datagrams:
            sender.sendto(data, (target, DEFAULT_PORT, 0, index))


def dropped(lab, *reasons):
    counters = lab.request("a", "show status")["counters"]
    return sum(counters.get(f"dropped_{reason}", 0) for reason in reasons)


def assert_dropped(lab, datagrams, *reasons, at_least=None):
    before = dropped(lab, *reasons)
    send(lab, datagrams)

    def counted():
        assert dropped(lab, *reasons) - before >= (at_least or len(datagrams))

    eventually(counted)


@contextmanager
def changing_nothing(lab):
    def picture():
        return (
            lab.request("a", "show status")["revision"],
            lab.request("a", "show routes")["routes"],
            lab.run("a", "ip", "route", "show", "table", "all", "proto", 213).stdout,
            [(row["id"], row["state"]) for row in lab.request("a", "show neighbors")["neighbors"]],
            [lab.log(router).count("neighbor_") for router in lab.routers],
        )

    lab.wait_converged()
    before = picture()
    with lab.stream("a", "c", rate=200) as stream:
        yield
        lab.wait_converged()
    assert picture() == before
    assert stream.result.lost == 0


def greeting(lab, node, keys):
    interface = lab.interface(node, "a")
    hello = Hello("stranger", 1, 30_000, 1000, 1500, bytes(6))
    return wire.seal(Packet(hello=hello), link_local(lab, node, interface), keys)


def lab_keys(lab):
    with lab.editing("a", reload=False) as config:
        (key,) = config["key"]
    return {key["id"]: lab.config_path("a").with_name(key["file"]).read_bytes().strip()}


def test_datagrams_without_the_right_signature(lab, recorded):
    (key_id,) = lab_keys(lab)
    # Beyond that size there is only padding, and a change to it is refused before the signature is read.
    places = [(data, min(len(data), MAX_DATAGRAM) - 1) for data in recorded]
    altered = [data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :] for data, at in places]
    with changing_nothing(lab):
        assert_dropped(lab, altered, "bad_signature")
        assert_dropped(lab, [greeting(lab, "b", {key_id: b"another key"})], "bad_signature")
        assert_dropped(lab, [greeting(lab, "b", {key_id + 1: b"another key"})], "unknown_key")
        assert_dropped(lab, [greeting(lab, "b", {})], "unsigned")
    assert "have a wrong signature" in " ".join(lab.request("a", "show status")["warnings"])
    eventually(lambda: "have a wrong signature" in lab.log("a"), 5)


def test_truncated_and_random_datagrams(lab, recorded):
    rng, longest = random.Random(1), max(recorded, key=len)
    noise = [start + rng.randbytes(rng.randrange(1400)) for start in (b"", longest[:3]) for _ in range(100)]
    reasons = ("malformed", "bad_signature", "unknown_version", "unknown_key", "unsigned", "oversized")
    with changing_nothing(lab):
        assert_dropped(lab, [longest[:length] for length in range(min(300, len(longest)))], *reasons)
        assert_dropped(lab, noise, *reasons)


def test_datagrams_of_this_session_sent_again(lab):
    with changing_nothing(lab), lab.inside("a"), socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as tap:
        tap.bind((lab.interface("a", "b"), _IPV6))
        tap.setblocking(False)
        assert lab.request("b", "trace", destination="a")["delivered"]
        source, keys = link_local(lab, "b", lab.interface("b", "a")), lab_keys(lab)
        numbered = [data for data in read_datagrams(tap) if wire.unseal(data, source, keys).counter]
        assert numbered
        assert_dropped(lab, 10 * numbered, "replayed")


@pytest.mark.parametrize("restarted", ["b", "a"], ids=["the sender", "the receiver"])
def test_an_earlier_session_sent_again_after_a_restart(lab, recorded, restarted):
    lab.stop(restarted, kill=True)
    lab.start_router(restarted)
    with changing_nothing(lab):
        assert_dropped(lab, 3 * recorded, "no_session", at_least=len(recorded))


def test_a_rightly_signed_greeting_is_not_heard_on_an_edge_interface(lab):
    def refused():
        return int(lab.run("a", "awk", "/Udp6NoPorts/ {print $2}", "/proc/net/snmp6").stdout)

    with changing_nothing(lab):
        before = refused()
        send(lab, 5 * [greeting(lab, lab.host("a"), lab_keys(lab))], lab.host("a"))
        eventually(lambda: refused() == before + 5)
