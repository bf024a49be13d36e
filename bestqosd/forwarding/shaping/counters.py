"""What each queue of a shaped interface has seen."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pyroute2.netlink.rtnl.tcmsg import tcmsg

from bestqosd.forwarding.shaping import tc
from bestqosd.forwarding.shaping.trees import CAKE_HANDLE, SHARES
from bestqosd.netlink.messages import decode


class QueueCounts(NamedTuple):
    name: str
    packets: int
    """All that came to it, with those that it dropped. CAKE counts no other way."""
    drops: int
    backlog_bytes: int


def queue_counts(bodies: Sequence[bytes]) -> Iterator[QueueCounts]:
    """From the messages about one interface's qdiscs. A queue that someone has removed is left out."""
    qdiscs = {tc.node_in(body)[::2]: body for body in bodies}
    if cake := qdiscs.get((CAKE_HANDLE, "cake")):
        tins = decode(tcmsg, cake).get_nested("TCA_STATS2", "TCA_STATS_APP", "TCA_CAKE_STATS_TIN_STATS")
        for share in SHARES:
            if tin := tins.get_attr(f"TCA_CAKE_TIN_STATS_{share.place}"):
                keys = ("SENT_PACKETS", "DROPPED_PACKETS", "BACKLOG_BYTES")
                yield QueueCounts(share.name, *(tin.get_attr(f"TCA_CAKE_TIN_STATS_{key}") for key in keys))
    for share in SHARES:
        if leaf := qdiscs.get((share.leaf, "fq_codel")) or qdiscs.get((share.leaf, "bfifo")):
            seen = decode(tcmsg, leaf).get_attr("TCA_STATS")
            packets = seen["packets"] + seen["drop"] + seen["qlen"]
            yield QueueCounts(share.name, packets, seen["drop"], seen["backlog"])
