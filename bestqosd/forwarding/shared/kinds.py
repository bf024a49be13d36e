"""What each kind of link is known to carry. One that carried hellos but no labels would attract traffic."""

from bestqosd.netlink.interfaces import ETHERNET, Link

_LIKE_ETHERNET = frozenset(
    {"", "veth", "tun", "dummy", "vlan", "macvlan", "macvtap", "macsec", "bond", "team", "bridge"}
    | {"openvswitch", "dsa", "batadv", "vxlan", "geneve", "gretap", "ip6gretap"}
)
"""Hardware has no name here, and a "tun" with Ethernet addresses is a tap."""
_IP_ALONE = frozenset({"wireguard", "tun", "gre", "ip6gre", "ipip", "sit", "ip6tnl", "ppp", "ipvlan"})


def carries_frames(link: Link) -> bool:
    """Whether it passes on Ethernet frames of any type."""
    return link.hardware == ETHERNET and link.kind in _LIKE_ETHERNET


def carries_ip(link: Link) -> bool:
    return link.kind in _IP_ALONE or carries_frames(link)
