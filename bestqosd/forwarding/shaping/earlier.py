"""The qdiscs that an interface had before it was shaped, as the requests that make them again."""

import struct
from collections.abc import Iterator, Sequence

from bestqosd.errors import BestqosError
from bestqosd.forwarding.shaping import tc
from bestqosd.forwarding.shaping.tc import Node
from bestqosd.forwarding.shaping.trees import ROOT_HANDLES
from bestqosd.netlink.messages import attribute, attributes, listed, number, number_in

_FAITHFUL = frozenset(
    {"noqueue", "mq", "prio", "pfifo_fast", "pfifo", "bfifo", "pfifo_head_drop"}
    | {"tbf", "sfq", "fq", "codel", "fq_codel", "cake"}
)
"""Each shows all that it was given, and makes its own classes."""
_CODEL_TIMES = {"codel": (1, 3, 5), "fq_codel": (1, 3, 7)}
_TBF_PARAMETERS = 1
_TBF_TICKS = struct.Struct("=28xII")
_TBF_BUCKETS = ((4, 6), (5, 7))
"""For the rate and the peak rate, the attributes of a large rate and of the bucket's size."""


def record(ifindex: int, bodies: Sequence[bytes]) -> bytes:
    """Empty for the kernel's default. Raises BestqosError for what could not be put back as it is."""
    # The kernel's own qdiscs have no handle, and cannot be changed.
    nodes = [node for node in map(tc.node_in, bodies) if node.handle]
    if any(node.handle in ROOT_HANDLES for node in nodes):
        return b""
    for node in nodes:
        if node.kind not in _FAITHFUL:
            raise BestqosError(f"its {node.kind} qdisc could not be put back")
        if tc.filters(ifindex, node.handle):
            raise BestqosError(f"the filters of its {node.kind} qdisc could not be put back")
    if any(tc.SIZE_TABLE in attributes(body, tc.HEADER.size) for body in bodies):
        raise BestqosError("the size table of its qdisc could not be put back")
    requests = (_as_given(node).request(0) for node in _parents_first(nodes, tc.ROOT & tc.MAJOR))
    return b"".join(attribute(1, body) for _, _, body in requests)


def nodes_in(recorded: bytes) -> list[Node]:
    return list(map(tc.node_in, listed(recorded)))


def _parents_first(nodes: Sequence[Node], under: int) -> Iterator[Node]:
    for node in nodes:
        if node.parent & tc.MAJOR == under:
            yield node
            yield from _parents_first(nodes, node.handle)


def _as_given(node: Node) -> Node:
    """Undo the kernel's rounding down, which would otherwise take something off at each stop."""
    if node.kind not in ("tbf", *_CODEL_TIMES):
        return node
    shown = attributes(node.options)
    if node.kind == "tbf":
        return node._replace(options=node.options + b"".join(_bucket_sizes(shown)))
    options = (
        number(key, number_in(shown, key) + 1) if key in _CODEL_TIMES[node.kind] else attribute(key, value)
        for key, value in shown.items()
    )
    return node._replace(options=b"".join(options))


def _bucket_sizes(shown: dict[int, bytes]) -> Iterator[bytes]:
    """TBF shows them as times. A bucket of one frame that came back a byte short would drop full frames."""
    parameters = shown[_TBF_PARAMETERS]
    for position, (wide_key, size_key) in enumerate(_TBF_BUCKETS):
        layer, overhead, rate = tc.RATE.unpack_from(parameters, position * tc.RATE.size)
        rate = struct.unpack("=Q", shown[wide_key])[0] if wide_key in shown else rate
        if rate and layer == tc.ETHERNET_LAYER:
            ticks = _TBF_TICKS.unpack_from(parameters)[position]
            yield number(size_key, min((ticks + 1) * tc.TICK_NS * rate // 10**9 - overhead, 0xFFFFFFFF))
