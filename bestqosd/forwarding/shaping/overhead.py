"""How much longer a packet is on the wire than in its interface's queue."""

from bestqosd.netlink.interfaces import ETHERNET, Link

_ETHERNET_HEADER, _UDP, _GRE_WITH_KEY = 14, 8, 8
_IP_HEADER = {4: 20, 6: 40}
_WIREGUARD = _UDP + 32 + 15
"""It pads to a multiple of 16 bytes."""
_AFTER_IP = {
    **dict.fromkeys(("wireguard", "tun"), _WIREGUARD),
    **dict.fromkeys(("vxlan", "geneve"), _UDP + 8),
    **dict.fromkeys(("gre", "gretap"), _GRE_WITH_KEY),
    # IPv6 tunnels add an option that limits their nesting.
    **dict.fromkeys(("ip6gre", "ip6gretap"), _GRE_WITH_KEY + 8),
    "ip6tnl": 8,
    **dict.fromkeys(("ipip", "sit"), 0),
}
_WITHOUT_IP = {"vlan": 4, "macsec": 32, "ppp": _ETHERNET_HEADER + 8}


def overhead_bytes(link: Link, over_ipv4: bool = False) -> int:
    """Up to an Ethernet header. A tunnel counts as running over IPv6 unless it is known not to."""
    is_tap = link.kind == "tun" and link.hardware == ETHERNET
    if is_tap or link.kind not in _AFTER_IP:
        return _WITHOUT_IP.get(link.kind, 0)
    version = 4 if over_ipv4 or len(link.remote) == 4 or link.kind in ("gre", "gretap", "ipip", "sit") else 6
    return _ETHERNET_HEADER + _IP_HEADER[version] + _AFTER_IP[link.kind]
