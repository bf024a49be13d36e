"""Rules that need the worker, in a lab of real daemons."""

import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from scapy.layers.dns import DNS

from tests.classifier.applications import client_context, server_context
from tests.support.labs import Lab
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

TOPOLOGY = """
source,target,delay,bandwidth
a,b,1ms,10Mbit
a,wide,5ms,1Gbit
wide,b,5ms,1Gbit
"""
POLICY = """
[[class]]
name = "video"
match = 'TLS.sni == "video.example" or DNSQR.qname == "video.example"'
prefer = "bandwidth"
"""
CHUNK_BYTES = 16_000


@pytest.fixture
def lab():
    """Not shared: a flood uses up the host's share of the worker, and fills the table of flows."""
    with Lab.start(TOPOLOGY, POLICY, impair=False) as started:
        yield started


def connect(lab, directory, name, family):
    address = lab.address(lab.host("b"), family)
    plain, listener = (lab.socket(lab.host(router), family, socket.SOCK_STREAM) for router in "ab")
    with listener, ThreadPoolExecutor(1) as pool:
        listener.bind((address, 0))
        listener.listen()
        plain.settimeout(20)
        plain.connect(listener.getsockname())
        accepted, _ = listener.accept()
        accepted.settimeout(20)
        server = pool.submit(server_context(directory).wrap_socket, accepted, server_side=True)
        return client_context(large=True).wrap_socket(plain, server_hostname=name), server.result()


def goes_wide(lab, router, sender, receiver):
    before = lab.sent_bytes(router, "wide")
    sender.sendall(bytes(CHUNK_BYTES))
    assert len(receiver.recv(CHUNK_BYTES)) == CHUNK_BYTES
    return lab.sent_bytes(router, "wide") - before > CHUNK_BYTES


def memory_kb(pid):
    """Of a daemon and its worker."""
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return sum(int(Path(f"/proc/{each}/statm").read_text().split()[1]) * 4 for each in (pid, *children))


@pytest.mark.parametrize("family", [4, 6])
def test_a_tls_connection_moves_to_its_class_path_by_server_name_in_both_directions(lab, tmp_path, family):
    client, server = connect(lab, tmp_path, "video.example", family)
    other_client, other_server = connect(lab, tmp_path, "mail.example", family)
    with client, server, other_client, other_server:
        eventually(lambda: goes_wide(lab, "a", client, server), timeout_s=60)
        eventually(lambda: goes_wide(lab, "b", server, client), timeout_s=60)
        assert not goes_wide(lab, "a", other_client, other_server)
        assert not goes_wide(lab, "b", other_server, other_client)
        flows = {flow["source_port"]: flow["class"] for flow in lab.request("a", "show flows")["flows"]}
        assert [flows[end.getsockname()[1]] for end in (client, other_client)] == ["video", "default"]


def test_a_flood_of_new_flows_leaves_adjacencies_up_and_memory_bounded(lab):
    def status():
        return lab.request("a", "show status")

    target, query = lab.address(lab.host("b")), bytes(DNS())
    with lab.socket(lab.host("a")) as sender:
        sender.sendto(query, (target, 53))
    eventually(lambda: status()["counters"]["worker_copies"] > 0, timeout_s=60)
    before, before_kb = status(), memory_kb(lab.pid("a"))
    for port in range(10_000, 40_000, 100):
        with lab.inside(lab.host("a")):
            senders = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(100)]
        for offset, sender in enumerate(senders):
            with sender:
                sender.bind(("", port + offset))
                sender.sendto(query, (target, 53))
    after = status()
    assert after["counters"]["worker_rate_limited"] > 10_000
    assert (after["neighbors"], after["revision"]) == (2, before["revision"])
    assert after["counters"]["worker_restarts"] == 0
    assert memory_kb(lab.pid("a")) < before_kb + 20_000
    assert lab.ping("a", "b")
