"""A Triangle whose links are watched, and ways to lose its frames."""

from contextlib import contextmanager

from bestqosd.protocol.fib import Member, Swap, Watch
from tests.forwarding.triangle import CORE, POP
from tests.support.waiting import eventually

ANY, SECRET = 0xFF, 0x02
"""Two kinds of traffic, of which only the first has repairs."""
SESSION = 7
ROUND = 30
"""At a and at b, the label of the other's way round to c."""


def watch(network, router, hops, detect_s=0.1):
    links = {hop.link: Watch(hop, SESSION, detect_s) for hop in hops}
    network.nodes[router].apply(links=links)


def reading(network, router, hop):
    return network.nodes[router].dataplane.links.readings()[hop.link]


def start(network, backends):
    """Every link is watched. a and b can each go round their link to c, by the other."""
    for router, backend in zip("abc", backends, strict=True):
        network.nodes[router].open(backend)
        resume(network, router)
    for router, others in CORE.items():
        for other in others:
            eventually(
                lambda router=router, other=other: (
                    reading(network, router, network.hop(router, other)).answered
                )
            )


def resume(network, router):
    node, wanted = network.nodes[router], network.wanted(router)
    watch(network, router, [network.hop(router, other) for other in CORE[router]])
    if router != "c":
        direct, other = network.hop(router, "c"), network.hop(router, "b" if router == "a" else "a")
        swaps = {
            label: one._replace(traffic=ANY)
            for label, one in wanted["labels"].items()
            if isinstance(one, Swap)
        }
        wanted["labels"] |= swaps | {ROUND: Swap.to(direct, POP["c"])}
        wanted["repairs"] = {(direct.link, ANY): Member(other, (ROUND,))}
    wanted["pushes"] = {key: push._replace(traffic=ANY) for key, push in wanted.get("pushes", {}).items()}
    node.wait(node.dataplane.set_sources(list(network.addresses[router].values())))
    node.apply(**wanted)
    assert node.dataplane.failed == 0


@contextmanager
def dropping(node, interface, longer_than=0):
    """What arrives is lost before any of our programs sees it."""
    program = f"4,128 0 0 0,37 0 1 {longer_than},6 0 0 2,6 0 0 4294967295"
    place = ("dev", interface, "ingress", "protocol", "all", "priority", "1")
    node.run("tc", "filter", "add", *place, "bpf", "direct-action", "bytecode", program)
    yield
    node.run("tc", "filter", "delete", *place)
