"""Relay routing on the wire."""

import pytest

from tests.support.labs import AF41, Lab
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

# Least delay is a e, least cost is a b c d e, and the cheapest within 18 ms turns off at c: a b c f e.
TOPOLOGY = """
    source,target,delay,cost
    a,e,2ms,99
    a,b,5ms,5
    b,c,5ms,5
    c,d,6ms,5
    d,e,6ms,5
    c,f,2ms,20
    f,e,2ms,20
"""
POLICY = """
    [router]
    tables = "relay"
    [[class]]
    name = "video"
    match = "IP.dscp == AF41"
    max_delay = "18ms"
    prefer = "cost"
"""


def test_two_labels_lead_to_the_relay_and_losing_it_falls_back_and_recovers():
    def depths(family):
        arrived, crossings = lab.trace("a", "e", dscp=AF41, family=family)
        return arrived and [(hop.head + hop.tail, len(hop.labels)) for hop in crossings]

    def explained():
        return lab.request("a", "explain", destination="e", class_name="video")["classes"][0]

    def assert_relayed():
        for family in (4, 6):
            eventually(lambda family=family: depths(family) == [("ab", 2), ("bc", 2), ("cf", 1), ("fe", 1)])
        shown = explained()
        assert (shown["relay"], shown["route"]["path"], shown["meets_bounds"]) == ("c", list("abcfe"), True)
        assert shown["labels"] == lab.trace("a", "e", dscp=AF41)[1][0].labels

    with Lab.start(TOPOLOGY, POLICY, dataplane="ebpf") as lab:
        assert_relayed()
        for family in (4, 6):
            with lab.stream("a", "e", dscp=AF41, family=family, rate=200) as stream:
                stream.wait(40)
            delays_ms = sorted(stream.result.delays_ms)
            # A busy machine only adds to the emulated delay, so the quickest packet shows the path's own.
            assert stream.result.lost == 0 and 14 <= delays_ms[0] <= 18
        lab.stop("c")
        for family in (4, 6):
            eventually(lambda family=family: depths(family) == [("ae", 1)])
        assert explained()["relay"] is None
        lab.start_router("c")
        assert_relayed()
