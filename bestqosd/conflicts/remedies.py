"""How to admit traffic, in the words of whatever wrote the chain that blocks it."""

import shlex
from collections.abc import Iterable

from bestqosd.conflicts.ruleset import Chain
from bestqosd.conflicts.samples import Traffic
from bestqosd.protocol.fib import PUSH_INTERFACE


def admit(chain: Chain, blocked: Iterable[Traffic], port: int) -> str:
    wanted = list(blocked)
    kinds = {traffic.kind for traffic in wanted}
    if chain.table.is_firewalld and kinds == {"any"}:
        command = f"firewall-cmd --permanent --zone=ZONE --change-interface={PUSH_INTERFACE}"
        return (
            f"put {PUSH_INTERFACE} in the edge's zone with `{command}` and give that zone `--add-forward`, "
            "or join their zones with a policy; then reload firewalld"
        )
    if chain.table.is_firewalld and kinds == {"protocol"} and chain.hook == "input":
        command = f"firewall-cmd --permanent --zone=ZONE --add-port={port}/udp"
        return f"run `{command}` for each core interface's zone, and reload firewalld"
    if "discovery" not in kinds and any(name.startswith(("ufw-", "ufw6-")) for name in chain.table.chains):
        return f"run `{'; '.join(shlex.join(_ufw(traffic, port)) for traffic in wanted)}`"
    write = _nft if chain.table.tool == "nft" else _iptables
    commands = [shlex.join(command) for traffic in wanted for command in write(chain, traffic, port)]
    return f"run `{'; '.join(commands)}`, and add the same to the firewall's own files"


def _interfaces(traffic: Traffic, inward: str, outward: str) -> list[tuple[str, str]]:
    return [(word, name) for word, name in ((inward, traffic.iif), (outward, traffic.oif)) if name]


def _nft(chain: Chain, traffic: Traffic, port: int) -> list[list[str]]:
    words = [f'{key} "{name}"' for key, name in _interfaces(traffic, "iifname", "oifname")]
    if traffic.kind == "protocol":
        words.append(f"ip6 saddr fe80::/10 udp dport {port}" if traffic.link_local else f"udp dport {port}")
    elif traffic.kind == "discovery":
        words.append("icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert }")
    place = chain.table.family, chain.table.name, chain.name
    return [["nft", "insert", "rule", *place, " ".join([*words, "accept"])]]


def _iptables(chain: Chain, traffic: Traffic, port: int) -> list[list[str]]:
    # Docker puts its own rules at the top of FORWARD whenever it starts, and keeps this chain for others.
    docker = chain.hook == "forward" and "DOCKER-USER" in chain.table.chains
    start = [chain.table.tool, "-t", chain.table.name, "-I", "DOCKER-USER" if docker else chain.name]
    start += [word for pair in _interfaces(traffic, "-i", "-o") for word in pair]
    matches = {
        "any": [""],
        "protocol": [f"{'-s fe80::/10' if traffic.link_local else ''} -p udp --dport {port}"],
        "discovery": [f"-p icmpv6 --icmpv6-type neighbor-{one}" for one in ("solicitation", "advertisement")],
    }
    return [[*start, *match.split(), "-j", "ACCEPT"] for match in matches[traffic.kind]]


def _ufw(traffic: Traffic, port: int) -> list[str]:
    interfaces = [word for way, name in _interfaces(traffic, "in", "out") for word in (way, "on", name)]
    if traffic.kind == "any":
        return ["ufw", "route", "allow", *interfaces]
    source = "fe80::/10" if traffic.link_local else "any"
    return ["ufw", "prepend", "allow", *interfaces, *f"proto udp from {source} to any port {port}".split()]
