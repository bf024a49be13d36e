"""Writing a blueprint out as a containerlab topology, with each router's configuration."""

import secrets
from pathlib import Path
from typing import Any

import yaml

from bestqosd.errors import BestqosError
from bestqosd.lab import tunnels
from bestqosd.lab.blueprint import Blueprint, Cable, Document, End, Node
from bestqosd.lab.places import KEY_FILE, Places, write_key
from bestqosd.lab.wiring.closet import ROUTER_SYSCTLS
from bestqosd.lab.wiring.modem import default_queue_frames
from bestqosd.toml_text import toml_text
from bestqosd.topology.formats.containerlab import ROLE_LABEL

IMAGE = "bestqosd:latest"

_CONFIGS = "configs"
# A container that is not privileged cannot write its own.
_SYSCTLS = ROUTER_SYSCTLS | {f"net.{ip}.conf.all.ignore_routes_with_linkdown": 1 for ip in ("ipv4", "ipv6")}
_NO_VALUE = {"allow": "true", "jitter": "0", "loss": "0"}


class _Inline(dict[str, Any]):
    """A mapping that reads best on one line."""


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, indentless=False)


_Dumper.add_representer(_Inline, lambda to, data: to.represent_mapping("tag:yaml.org,2002:map", data, True))
_Dumper.add_representer(tuple, lambda to, data: to.represent_sequence("tag:yaml.org,2002:seq", data, True))


def generate(blueprint: Blueprint, directory: Path, *, impair: bool = True, force: bool = False) -> Path:
    """Returns the topology file. Unless `force` is set, no file is overwritten."""
    topology = directory / f"{Places(blueprint.name).lab}.clab.yml"
    key = directory / _CONFIGS / KEY_FILE
    files = {topology: yaml.dump(_document(blueprint, impair), Dumper=_Dumper, sort_keys=False, width=200)}
    for router in blueprint.routers:
        assert router.document is not None
        files[directory / _CONFIGS / f"{router.slug}.toml"] = toml_text(router.document)
    if any(cable.a.tunnel for cable in blueprint.cables):
        files[directory / _CONFIGS / tunnels.SCRIPT_NAME] = tunnels.SCRIPT
    keyed = any("key" in (router.document or ()) for router in blueprint.routers)
    if keyed:
        files[key.with_name(".gitignore")] = f"{KEY_FILE}\n"
    try:
        if not force and (existing := next((path for path in files if path.exists()), None)):
            raise BestqosError(f"{existing} exists; choose another directory, or overwrite with --force")
        key.parent.mkdir(parents=True, exist_ok=True)
        for path, text in files.items():
            path.write_text(text, encoding="utf-8")
        if keyed and not key.exists():
            write_key(key, secrets.token_hex(32))
    except OSError as error:
        raise BestqosError(f"{error.filename or directory}: {error.strerror}") from None
    return topology


def _document(blueprint: Blueprint, impair: bool) -> Document:
    nodes = {node.slug: _node(node) for node in blueprint.nodes.values()}
    for name, arguments in tunnels.script_arguments(blueprint):
        line = f"sh /etc/bestqosd/{tunnels.SCRIPT_NAME} {' '.join(arguments)}"
        nodes[blueprint.nodes[name].slug]["exec"].append(line)
        nodes[blueprint.nodes[name].slug]["devices"] = ("/dev/net/tun",)
    for cable in blueprint.cables if impair else ():
        for end in cable.ends:
            nodes[blueprint.nodes[end.node].slug]["exec"].append(_netem(end, cable.mtu))
    links = [{**_link(blueprint, cable), "vars": _vars(blueprint, cable)} for cable in blueprint.cables]
    links += [_link(blueprint, cable) for cable in blueprint.access]
    defaults = {"kind": "linux", "image": IMAGE, "privileged": False, "sysctls": _SYSCTLS}
    return {"name": blueprint.name, "topology": {"defaults": defaults, "nodes": nodes, "links": links}}


def _node(node: Node) -> Document:
    commands = [f"ip {line}" for line in node.addressing]
    if node.is_host:
        labels = _Inline({ROLE_LABEL: "host"})
        return {"labels": labels, "cap-add": ("NET_ADMIN",), "cmd": "sleep infinity", "exec": commands}
    return {
        # SYS_ADMIN is for eBPF. Docker 20.10 does not know the narrower BPF and PERFMON.
        "cap-add": ("NET_ADMIN", "SYS_ADMIN"),
        "binds": (f"{_CONFIGS}:/etc/bestqosd:ro",),
        "cmd": f"bestqosd -c /etc/bestqosd/{node.slug}.toml",
        "exec": commands,
    }


def _netem(end: End, mtu: int) -> str:
    assert end.bandwidth_kbps is not None
    # netem's limit counts the frames that it is delaying as well as those that queue.
    limit = default_queue_frames(end.bandwidth_kbps, mtu) + end.bandwidth_kbps * end.delay_us // (8000 * mtu)
    return (
        f"tc qdisc replace dev {end.interface} root netem "
        f"delay {end.delay_us}us rate {end.bandwidth_kbps}kbit limit {limit}"
    )


def _link(blueprint: Blueprint, cable: Cable) -> Document:
    ends = tuple(f"{blueprint.nodes[end.node].slug}:{end.interface}" for end in cable.ends)
    return {"endpoints": ends, "mtu": cable.mtu}


def _vars(blueprint: Blueprint, cable: Cable) -> _Inline:
    def values(end: End) -> Document:
        document = blueprint.nodes[end.node].document
        assert document is not None
        return dict(document["interface"][end.core])

    forward, backward = values(cable.a), values(cable.b)
    differing = {
        f"reverse_{key}": value
        for key, value in (_NO_VALUE | backward).items()
        if value != (_NO_VALUE | forward)[key]
    }
    return _Inline(({"kind": "wireguard"} if cable.a.tunnel else {}) | forward | differing)
