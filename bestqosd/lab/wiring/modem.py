"""A link's rate and its queue: one tail-drop FIFO for each direction, in the wiring closet.

A modem is a veth pair. What a jack receives is queued on the first interface of the pair, and comes out of
the second, the outlet, at the link's rate. The delay comes after that, so frames in flight take no room in
the queue, and a flood is dropped before the delay line has to copy it.
"""

import socket

from bestqosd.errors import BestqosError
from bestqosd.lab.blueprint import End
from bestqosd.lab.system.namespaces import entered
from bestqosd.units import format_bandwidth, format_duration

_ETHERNET_HEADER_BYTES = 14
_DEFAULT_QUEUE_S = 0.025
_MIN_DEFAULT_FRAMES, _MAX_DEFAULT_FRAMES = 50, 5000
_MAX_QUEUE_US, _MAX_QUEUE_BYTES = 60_000_000, 250_000_000
# A timer that fires late by less than this costs no throughput.
_BURST_US = 2000


def name(jack: int) -> str:
    return f"modem{jack}"


def outlet_name(jack: int) -> str:
    return f"outlet{jack}"


def exists(closet: str, jack: int) -> bool:
    with entered(closet):
        return any(interface == name(jack) for _, interface in socket.if_nameindex())


def veth_commands(jack: int) -> list[str]:
    return [
        f"link add name {name(jack)} mtu 65535 type veth peer name {outlet_name(jack)} mtu 65535",
        f"link set {outlet_name(jack)} up",
        f"link set {name(jack)} up",
    ]


def tc_commands(jack: int, sender: End, mtu: int) -> list[str]:
    device, frame_bytes = f"dev {name(jack)}", mtu + _ETHERNET_HEADER_BYTES
    burst = max(frame_bytes, _bytes_in(sender, _BURST_US))
    return [
        f"qdisc add {device} root handle 1: htb default 1",
        f"class add {device} parent 1: classid 1:1 htb rate {_kbps(sender)}kbit "
        f"burst {burst} cburst {burst} quantum {frame_bytes}",
        queue_command(jack, sender, mtu),
    ]


def queue_command(jack: int, sender: End, mtu: int) -> str:
    """With the same handle the kernel changes the limit in place, and the frames that wait are kept."""
    return f"qdisc replace dev {name(jack)} parent 1:1 handle 2: bfifo limit {_queue_bytes(sender, mtu)}"


def default_queue_frames(bandwidth_kbps: int, mtu: int) -> int:
    frames = int(bandwidth_kbps * 125 * _DEFAULT_QUEUE_S / mtu)
    return min(max(_MIN_DEFAULT_FRAMES, frames), _MAX_DEFAULT_FRAMES)


def queue_us(sender: End, mtu: int) -> int:
    """How long the full queue takes to drain."""
    return max(sender.queue_us or 0, _time_us(sender, _queue_bytes(sender, mtu)))


def check_queue(sender: End, depth_us: int) -> None:
    """A full queue is kernel memory, so a fast link cannot have a long one."""
    most_us = min(_MAX_QUEUE_US, _time_us(sender, _MAX_QUEUE_BYTES))
    if depth_us > most_us:
        rate = format_bandwidth(_kbps(sender))
        raise BestqosError(f"the queue of a {rate} link can be at most {format_duration(most_us)}")


def _queue_bytes(sender: End, mtu: int) -> int:
    frame_bytes = mtu + _ETHERNET_HEADER_BYTES
    if sender.queue_us is None:
        return default_queue_frames(_kbps(sender), mtu) * frame_bytes
    # Every frame passes through the queue, so a shorter one would drop full frames on an idle link.
    return max(frame_bytes, _bytes_in(sender, sender.queue_us))


def _bytes_in(sender: End, time_us: int) -> int:
    return _kbps(sender) * time_us // 8000


def _time_us(sender: End, size_bytes: int) -> int:
    return size_bytes * 8000 // _kbps(sender)


def _kbps(sender: End) -> int:
    assert sender.bandwidth_kbps is not None
    return sender.bandwidth_kbps
