"""What the benchmarks of failing links share: two paths, and knowing when a lab is ready for a failure."""

from tests.support.flows import Stream
from tests.support.labs import Lab
from tests.support.waiting import eventually

Link = tuple[str, str]

NEAR_PATH: tuple[Link, Link] = (("a", "b"), ("b", "d"))
FAR_PATH: tuple[Link, Link] = (("a", "c"), ("c", "d"))


def two_paths(near_ms: int = 2, far_ms: int = 8, bandwidth: str = "1Gbit") -> str:
    """A topology in which a reaches d through b, or at a higher cost through c. Delays are per link."""
    rows = [f"{a},{b},{near_ms}ms,{bandwidth},10" for a, b in NEAR_PATH]
    rows += [f"{a},{b},{far_ms}ms,{bandwidth},20" for a, b in FAR_PATH]
    return "\n".join(("source,target,delay,bandwidth,cost", *rows))


def configure_core(lab: Lab, **keys: str) -> None:
    """Set keys on every core interface. A policy file cannot: a lab leaves its [interface] sections out."""
    for router in lab.routers:
        with lab.editing(router) as config:
            for section in config["interface"].values():
                if section.get("role", "core") == "core":
                    section.update(keys)
    lab.wait_converged()


def wait_until_protected(lab: Lab) -> None:
    """Until every link is watched, is in good condition, and has a way round."""

    def check(router: str) -> None:
        cables = lab.running.blueprint.cables
        links = sum(end.node == router for cable in cables for end in cable.ends)
        neighbors = lab.request(router, "show neighbors")["neighbors"]
        assert [(row["watched"], row["condition"]) for row in neighbors] == [(True, None)] * links, neighbors
        repairs = lab.request(router, "show repairs")["repairs"]
        assert [row["state"] for row in repairs] == ["ready"] * links, repairs

    for router in lab.routers:
        eventually(lambda router=router: check(router), 90, 0.1)


def links_in_use(lab: Lab, stream: Stream, datagrams: int = 5) -> set[Link]:
    """Those that carry the stream while this many of its datagrams arrive."""
    with lab.capture() as capture:
        stream.wait(datagrams)
    return capture.links(stream.marker)
