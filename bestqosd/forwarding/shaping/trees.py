"""The qdiscs and classes of a shaped interface, for each discipline.

CAKE is one qdisc, whose four tins are the queues. HTB has a class for each. It cannot cut up a large
packet, which would hold the link for as long as 45 others, so it sits under a TBF that does only that.
"""

import struct
from collections.abc import Iterator
from enum import StrEnum
from functools import lru_cache
from typing import NamedTuple

from pyroute2.netlink.rtnl.tcmsg import tcmsg

from bestqosd.forwarding.shaping import tc
from bestqosd.forwarding.shaping.tc import Node
from bestqosd.netlink.messages import attribute, attributes, encode, nested
from bestqosd.protocol.fib import CONTROL_PLACE, QUEUE_HANDLE, QUEUE_PLACES, Queue

CAKE_HANDLE, CUTTER_HANDLE, HTB_HANDLE = QUEUE_HANDLE, 0xB5010000, 0xB5020000
ROOT_HANDLES = (CAKE_HANDLE, CUTTER_HANDLE)
_FIRST_LEAF, _WHOLE_LINK = 0xB5100000, HTB_HANDLE | 0x10

_LINK_HEADER_BYTES = 128
"""More than any interface puts before a packet of its MTU."""
_BURST_NS = 1_000_000
"""What HTB may send at once after a pause, which a call then waits for in the modem."""
_TARGET_US, _INTERVAL_US = 5000, 100_000
_LARGEST = 0xFFFFFFFF

_HTB_PARAMETERS, _HTB_INIT, _HTB_RATE64, _HTB_CEIL64 = 1, 2, 6, 7
_HTB_VERSION, _HTB_TOP_LEVEL = 3, 7
_TBF_PARAMETERS, _TBF_RATE64 = 1, 4
_CAKE_FOUR_TINS, _CAKE_BY_FLOW = 1, 4
_CODEL_TIMES = (1, 3)


class Discipline(StrEnum):
    """Best first."""

    CAKE = "cake"
    FQ_CODEL = "htb+fq_codel"
    FIFO = "htb+fifo"


class Shape(NamedTuple):
    name: str
    bandwidth_kbps: int
    mtu: int
    overhead_bytes: int = 0

    @property
    def bytes_per_s(self) -> int:
        return self.bandwidth_kbps * 125

    @property
    def frame_bytes(self) -> int:
        return self.mtu + _LINK_HEADER_BYTES


class Share(NamedTuple):
    """One queue under HTB."""

    name: str
    place: int
    assured: float
    """These add up to 1, since a class within its own rate sends whatever the others have sent."""
    fifo_s: float
    fifo_frames: int
    """A FIFO holds that time at the link's rate, and at least so many full frames."""

    @property
    def leaf(self) -> int:
        return _FIRST_LEAF + (self.place << 16)


SHARES = (
    Share("control", CONTROL_PLACE, 1 / 16, 0.1, 64),
    Share(Queue.REALTIME.word, QUEUE_PLACES[Queue.REALTIME], 8 / 16, 0.015, 8),
    Share(Queue.NORMAL.word, QUEUE_PLACES[Queue.NORMAL], 6 / 16, 0.03, 12),
    Share(Queue.BULK.word, QUEUE_PLACES[Queue.BULK], 1 / 16, 0.03, 12),
)
"""In the order in which they get what is left over."""


@lru_cache(maxsize=256)
def tree(discipline: Discipline, shape: Shape) -> tuple[Node, ...]:
    """Parents come before their children."""
    return (_cake(shape),) if discipline is Discipline.CAKE else tuple(_htb(discipline, shape))


def sorted_at(discipline: Discipline) -> int:
    """The qdisc that has the classifier."""
    return CAKE_HANDLE if discipline is Discipline.CAKE else HTB_HANDLE


def is_as_wanted(found: Node, wanted: Node) -> bool:
    """Whether the options agree. The kernel shows more of them than were given."""
    if wanted.kind == "bfifo":
        return found.options == wanted.options
    if wanted.handle == HTB_HANDLE:
        return True  # Its options cannot be changed, and it shows a counter among them.
    shown, given = attributes(found.options), attributes(wanted.options)
    if wanted.kind == "fq_codel":
        # It keeps times in units of 1,024 ns.
        for key in _CODEL_TIMES:
            given[key] = struct.pack("=I", (struct.unpack("=I", given[key])[0] * 1000 >> 10 << 10) // 1000)
    return given.items() <= shown.items()


def _qdisc(handle: int, parent: int, kind: str, /, **options: int) -> Node:
    named = {f"TCA_{kind}_{name}".upper(): value for name, value in options.items()}
    return tc.node_in(encode(tcmsg, handle=handle, parent=parent, TCA_KIND=kind, TCA_OPTIONS=nested(**named)))


def _cake(shape: Shape) -> Node:
    """Every option is given, so that a change to any is put right. It cannot see hosts under a label."""
    return _qdisc(
        CAKE_HANDLE,
        tc.ROOT,
        "cake",
        base_rate64=shape.bytes_per_s,
        diffserv_mode=_CAKE_FOUR_TINS,
        flow_mode=_CAKE_BY_FLOW,
        overhead=shape.overhead_bytes,
        raw=0,  # Being there, it makes the overhead add to the whole frame, with any labels.
        rtt=_INTERVAL_US,
        target=_TARGET_US,
        split_gso=1,
        **dict.fromkeys(("atm", "autorate", "memory", "nat", "wash", "mpu"), 0),
        **dict.fromkeys(("ingress", "ack_filter", "fwmark"), 0),
    )


def _htb(discipline: Discipline, shape: Shape) -> Iterator[Node]:
    yield _cutter(shape)
    start = struct.pack("=5I", _HTB_VERSION, 10, QUEUE_PLACES[Queue.NORMAL], 0, 0)
    yield Node(HTB_HANDLE, CUTTER_HANDLE | 1, "htb", attribute(_HTB_INIT, start))
    yield Node(_WHOLE_LINK, tc.ROOT, "htb", _class_options(shape, 1, _HTB_TOP_LEVEL, 0))
    for rank, share in enumerate(SHARES):
        handle = HTB_HANDLE | share.place
        yield Node(handle, _WHOLE_LINK, "htb", _class_options(shape, share.assured, 0, rank))
        if discipline is Discipline.FQ_CODEL and share.place != CONTROL_PLACE:
            yield _fq_codel(shape, share, handle)
        else:
            limit = max(int(shape.bytes_per_s * share.fifo_s), share.fifo_frames * shape.frame_bytes)
            yield Node(share.leaf, handle, "bfifo", struct.pack("=I", min(limit, _LARGEST >> 1)))


def _rate(bytes_per_s: int, overhead_bytes: int, wide_key: int) -> tuple[bytes, bytes]:
    """Its structure, and the attribute that it needs if it is too large for that."""
    wide = attribute(wide_key, struct.pack("=Q", bytes_per_s)) if bytes_per_s > _LARGEST else b""
    return tc.RATE.pack(tc.ETHERNET_LAYER, overhead_bytes, min(bytes_per_s, _LARGEST)), wide


def _cutter(shape: Shape) -> Node:
    """TBF cuts up what exceeds its bucket. This one holds a frame and fills in a tick, so it delays none."""
    rate, wide = _rate(shape.frame_bytes * 10**9 // tc.TICK_NS, 0, _TBF_RATE64)
    parameters = rate + bytes(tc.RATE.size) + struct.pack("=3I", shape.frame_bytes, 1, 0)
    return Node(CUTTER_HANDLE, tc.ROOT, "tbf", attribute(_TBF_PARAMETERS, parameters) + wide)


def _class_options(shape: Shape, assured: float, level: int, rank: int) -> bytes:
    bytes_per_s = int(shape.bytes_per_s * assured)
    rate, wide_rate = _rate(bytes_per_s, shape.overhead_bytes, _HTB_RATE64)
    ceiling, wide_ceiling = _rate(shape.bytes_per_s, shape.overhead_bytes, _HTB_CEIL64)
    # While every queue is full there is nothing to borrow, and a hello would wait for the one before it.
    saved_ns = min(shape.frame_bytes * 10**9 // bytes_per_s, 2 * 10**9) if rank == 0 and not level else 0
    bursts = max(_BURST_NS, saved_ns) // tc.TICK_NS, _BURST_NS // tc.TICK_NS
    # A class that has children never uses its quantum, and the kernel ignores a change to it.
    rest = struct.pack("=5I", *bursts, 1000 if level else shape.frame_bytes, level, rank)
    return attribute(_HTB_PARAMETERS, rate + ceiling + rest) + wide_rate + wide_ceiling


def _fq_codel(shape: Shape, share: Share, parent: int) -> Node:
    # With a target under one frame's time, CoDel would drop from a queue that cannot be any shorter.
    target_us = int(1.5e6 * shape.frame_bytes / (shape.bytes_per_s * share.assured))
    target_us = min(max(_TARGET_US, target_us), 500_000)
    return _qdisc(
        share.leaf,
        parent,
        "fq_codel",
        target=target_us,
        interval=max(_INTERVAL_US, 2 * target_us),
        limit=min(max(512, shape.bytes_per_s // 4 // shape.frame_bytes), 10240),
        quantum=min(max(256, shape.frame_bytes), 1 << 16),
        ecn=1,
    )
