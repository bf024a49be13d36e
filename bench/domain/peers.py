"""FRR, BIRD and babeld in the place of a lab's own daemons. They route IPv4 alone."""

import subprocess
import tomllib
from ipaddress import IPv4Address

from tests.support import frr

# The scheduler may share time out by session, and each bestqosd has one of its own.
APART = {"start_new_session": True}

_FRR_ROUTER = """router ospf
 ospf router-id {id}
 timers throttle spf 0 0 0
 timers throttle lsa all 0
 timers lsa min-arrival 0
interface {edge}
 ip ospf area 0
 ip ospf passive
"""
_FRR_CORE = """interface {name}
 ip ospf area 0
 ip ospf network point-to-point
 ip ospf hello-interval 1
 ip ospf dead-interval 4
 ip ospf cost {cost}
"""
_FRR_CORE_BFD = " ip ospf bfd\n ip ospf bfd profile fast\n"
_BIRD = """router id {id};
protocol device {{}}
protocol kernel {{ ipv4 {{ export all; }}; }}
protocol ospf v2 {{
  tick 1;
  area 0 {{
    interface "{edge}" {{ stub; }};
    {core}
  }};
}}
"""
_BIRD_CORE = 'interface "{name}" {{ type ptp; hello 1; dead 4; cost {cost}; }};'


def make_way(lab):
    """Stop bestqosd, and number the links as OSPF needs."""
    for router in lab.routers:
        lab.stop(router)
    for number, cable in enumerate(lab.running.blueprint.cables):
        for side, end in enumerate(cable.ends, 1):
            address = IPv4Address("192.168.0.0") + 4 * number + side
            lab.run(end.node, "ip", "address", "add", f"{address}/30", "dev", end.interface)


def start_frr(lab, router, zebra="", bfd=""):
    """`bfd` is bfdd's configuration, with a profile named fast."""
    text = _FRR_ROUTER.format(id=lab.address(router), edge=_edge(lab, router))
    for name, cost in _costs(lab, router).items():
        text += _FRR_CORE.format(name=name, cost=cost) + (_FRR_CORE_BFD if bfd else "")
    frr.start_frr(lab, router, {"zebra": zebra, **({"bfdd": bfd} if bfd else {}), "ospfd": text}, **APART)


def start_bird(lab, router):
    core = " ".join(_BIRD_CORE.format(name=name, cost=cost) for name, cost in _costs(lab, router).items())
    home = _home(lab, router)
    (home / "bird.conf").write_text(_BIRD.format(id=lab.address(router), core=core, edge=_edge(lab, router)))
    lab.spawn(router, "bird", "-f", "-c", "bird.conf", "-s", "bird.ctl", cwd=home, **APART)


def start_babeld(lab, router):
    """With its own default of a hello every 4 s."""
    lines = [f"interface {name} type wired rxcost {cost}" for name, cost in _costs(lab, router).items()]
    lines = ["default link-quality false", *lines, "link-detect true"]
    lines += [f"redistribute if {_edge(lab, router)} ip 0.0.0.0/0 proto 2", "redistribute local deny"]
    home = _home(lab, router)
    (home / "babeld.conf").write_text("\n".join(lines) + "\n")
    command = ("babeld", "-c", "babeld.conf", "-I", "", "-S", "babeld.state")
    lab.spawn(router, *command, cwd=home, stderr=subprocess.DEVNULL, **APART)


def _costs(lab, router):
    """The core interfaces, each with the cost that bestqosd had for it."""
    sections = tomllib.loads(lab.config_path(router).read_text())["interface"]
    ends = (end for cable in lab.running.blueprint.cables for end in cable.ends if end.node == router)
    return {end.interface: sections[end.interface].get("cost", 1) for end in ends}


def _edge(lab, router):
    return lab.interface(router, lab.host(router))


def _home(lab, router):
    return lab.running.places.home(lab.running.node(router))
