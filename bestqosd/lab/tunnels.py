"""WireGuard over a cable. One script makes each end, in a lab of ours and in one written for containerlab."""

from collections.abc import Iterator
from ipaddress import IPv4Address

from bestqosd.lab.blueprint import Blueprint

SOCKETS = "/run/wireguard"
"""wireguard-go names its sockets here after their devices, so each router needs a directory of its own."""
SCRIPT_NAME = "wireguard-link"
SCRIPT = """\
# One end of a WireGuard link. Arguments: DEVICE UNDERLAY LOCAL REMOTE PORT MTU
# The keys follow from the addresses, so they are no secret. This is for labs only.
set -e
key() { printf '%sA=\\n' "$(printf %s "$1" | sha256sum | cut -c1-42)"; }
ip address add "$3/31" dev "$2"
ip link add "$1" type wireguard 2>/dev/null || wireguard-go "$1"
key "$3" | wg set "$1" private-key /dev/stdin listen-port "$5" \\
    peer "$(key "$4" | wg pubkey)" endpoint "$4:$5" allowed-ips 0.0.0.0/0,::/0
ip link set "$1" mtu "$6" up
"""
OVERHEAD_BYTES = 80
"""What wg-quick takes off the MTU."""

_FIRST_ADDRESS, _FIRST_PORT = IPv4Address("198.18.0.0"), 51820
_PORTS = 10_000


def script_arguments(blueprint: Blueprint) -> Iterator[tuple[str, list[str]]]:
    """For each end of a tunnel, its router and what to give the script there."""
    for number, cable in enumerate(one for one in blueprint.cables if one.a.tunnel):
        addresses = [str(_FIRST_ADDRESS + 2 * number + side) for side in (0, 1)]
        rest = str(_FIRST_PORT + number % _PORTS), str(cable.mtu - OVERHEAD_BYTES)
        for end, ends in zip(cable.ends, (addresses, addresses[::-1]), strict=True):
            yield end.node, [end.core, end.interface, *ends, *rest]
