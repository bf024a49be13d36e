"""Plain IP that leaves by a shaped interface takes the queue of its class."""

import socket
from dataclasses import replace

import pytest
from scapy.layers.dns import DNS, DNSQR
from scapy.layers.inet import fragment

from bestqosd.protocol.fib import QUEUE_HANDLE, QUEUE_PLACES, Queue
from tests.classifier.rig import FAST, OUTSIDE, counting, listed, packet, policy_of, steering_of
from tests.support.waiting import eventually_async

pytestmark = pytest.mark.netns

EF = 46
QUEUES = {"voice": Queue.REALTIME, "backup": Queue.BULK, "default": Queue.NORMAL}
REALTIME, BULK, NORMAL = (QUEUE_HANDLE | QUEUE_PLACES[queue] for queue in QUEUES.values())


async def start(classifier, backup="UDP.dport == 873", shaped=("main",), **more):
    policy = policy_of({"voice": "IP.dscp == EF", "backup": backup}, shaped=frozenset(shaped), **more)
    policy = replace(policy, classes=tuple(replace(one, queue=QUEUES[one.name]) for one in policy.classes))
    await classifier.apply(policy, steering_of(policy))


async def test_each_class_names_its_queue_but_only_on_a_shaped_interface(rig, classifier):
    await start(classifier)
    for version, far in OUTSIDE.items():
        cases = ({"dscp": EF}, {"dport": 873}, {})
        assert [rig.priority_of(packet(version, dst=far, **one)) for one in cases] == [REALTIME, BULK, NORMAL]
        assert rig.table_of(packet(version, dscp=EF)) == FAST
    # Its payload is no port.
    later = fragment(packet(dst=OUTSIDE[4]) / ((873).to_bytes(2) * 400), fragsize=400)[1]
    assert rig.priority_of(later) == NORMAL

    await start(classifier, shaped=["edge"])
    assert rig.priority_of(packet(dst=OUTSIDE[4], dport=873)) == 0
    await start(classifier, shaped=[])
    assert "queueing" not in listed("chain")


async def test_an_untrusted_host_cannot_choose_its_queue_by_dscp(rig, classifier):
    await start(classifier, edges={"edge": False})
    assert {rig.priority_of(packet(version, EF, dst=far)) for version, far in OUTSIDE.items()} == {NORMAL}


async def test_the_protocols_priority_is_left_as_it_is(rig, classifier):
    await start(classifier)
    untouched = counting("udp dport 873 meta priority 0:7")
    sender = rig.socket(rig.router)
    sender.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, 7)
    sender.sendto(b"", (OUTSIDE[4], 873))
    assert untouched() == 1


async def test_the_worker_classifies_a_flow_that_never_enters_the_domain(rig, classifier):
    await start(classifier, backup='DNSQR.qname contains "example.org"')
    await eventually_async(lambda: bool(classifier.worker_pid), timeout_s=60)
    query = packet(dst=OUTSIDE[4], dport=53) / DNS(qd=[DNSQR(qname="www.example.org")])
    assert rig.priority_of(query) == NORMAL
    await eventually_async(lambda: rig.priority_of(packet(dst=OUTSIDE[4], dport=53)) == BULK)
