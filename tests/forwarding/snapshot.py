"""A namespace's configuration as iproute2 and /proc report it."""

import re
from pathlib import Path

from bestqosd.forwarding.requirements import has_mpls

_SETTINGS = (
    "ipv4/conf/*/*",
    "ipv6/conf/*/forwarding",
    "ipv6/conf/*/disable_ipv6",
    "mpls/conf/*/*",
    "mpls/p*",
)


def snapshot(node):
    script = "ip -4 rule; ip -6 rule; ip route show table all; ip -brief link; tc qdisc"
    lines = node.run("sh", "-ec", script + ("; ip -M route" if has_mpls() else "")).splitlines()
    with node.entered():
        paths = [path for pattern in _SETTINGS for path in Path("/proc/sys/net").glob(pattern)]
        relevant = [
            path for path in paths if re.search("forwarding|rp_filter|redirects|mpls|ipv6$", str(path))
        ]
        settings = [f"{path} {path.read_text()}" for path in relevant]
    # Link-local addresses and carrier settle in their own time.
    settled = [line for line in lines if not re.match("(local|anycast|multicast) f|fe80::/64", line)]
    return sorted(re.sub(r" (UP|UNKNOWN|LOWERLAYERDOWN) +", " ", line) for line in settled + settings)


def our_routes(node):
    """The table and prefix of each route of ours, less those that record original settings."""
    routes = node.ip_json("route show table all proto 213")
    return {
        (int(route["table"]) - 2130000, route["dst"])
        for route in routes
        if route.get("table", "2130000") != "2130000"
    }


def ruled_tables(node):
    rules = node.ip_json("-4 rule") + node.ip_json("-6 rule")
    return {int(rule["table"]) - 2130000 for rule in rules if rule.get("table", "").isdigit()}
