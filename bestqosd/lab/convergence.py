"""Knowing when a lab is at rest and forwards."""

import select
import socket
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field

from bestqosd.config.includes import read_document
from bestqosd.errors import BestqosError
from bestqosd.lab.blueprint import Document, End, Node
from bestqosd.lab.running import RunningLab
from bestqosd.lab.system.namespaces import entered
from bestqosd.lab.system.processes import last_log_line
from bestqosd.protocol.sections import Sections
from bestqosd.routing.expression import parse_policy
from bestqosd.routing.traffic import EVERYTHING
from bestqosd.units import quoted

_POLL_S = 0.1
_DELIVERY_TIMEOUT_S = 20


@dataclass
class _Expectation:
    """What the cables and the configurations, as they are now, should lead to."""

    neighbors: Counter[str] = field(default_factory=Counter)
    reach: dict[str, dict[str, int]] = field(default_factory=dict)
    """By source and destination, the traffic that has a permitted path."""
    refusing: set[str] = field(default_factory=set)
    """Routers with a class that may refuse traffic which has a path."""


def wait_until_converged(
    lab: RunningLab,
    routers: list[Node],
    timeout_s: float,
    progress: Callable[[str], None] = lambda _: None,
) -> None:
    """Wait until each of `routers` has its neighbours and routes, and none has changed between two polls."""
    deadline = time.monotonic() + timeout_s
    # Pause for a round trip on the slowest cable, since an update may be in flight while both ends are idle.
    slowest_us = max((end.delay_us for cable in lab.blueprint.cables for end in cable.ends), default=0)
    pause_s = 2 * _POLL_S + (0 if lab.impairment == "none" else 2e-6 * slowest_us)
    expected, before = None, None
    while True:
        statuses = {router.name: _status(lab, router) for router in routers}
        if expected is None and all(statuses.values()):
            # By now the daemons have accepted their configurations, so those can be trusted.
            expected = _expect(lab, routers)
        lacks = {name: _lack(name, status, expected) for name, status in statuses.items()}
        waiting = {name: lack for name, lack in lacks.items() if lack}
        revisions = None if waiting else [status and status["revision"] for status in statuses.values()]
        if revisions is not None and revisions == before:
            return
        before = revisions
        if time.monotonic() > deadline:
            causes = [f"{quoted(name)} {lack}" for name, lack in waiting.items()][:3]
            cause = "; ".join(causes) or "routes keep changing"
            raise BestqosError(f"the lab did not converge within {timeout_s:.0f} s: {cause}")
        answering = sum(map(bool, statuses.values()))
        settled = len(routers) - len(waiting) if expected else 0
        progress(f"{answering} of {len(routers)} routers running, {settled} converged")
        time.sleep(_POLL_S if waiting else pause_s)


def check_forwarding(lab: RunningLab) -> None:
    """Send a datagram of each family from every host to the next that any traffic may reach.

    Only hosts that the lab addressed take part. A containerlab file may isolate its own on purpose.
    """
    routers = lab.blueprint.routers
    expected = _expect(lab, routers)
    sites = [
        (router, host)
        for router in routers
        for host in lab.blueprint.hosts_of(router.name)[:1]
        if host.addressing
    ]
    for position, (router, host) in enumerate(sites):
        for far_router, far_host in sites[position + 1 :] + sites[:position]:
            reach = expected.reach[router.name].get(far_router.name)
            if reach == EVERYTHING and router.name not in expected.refusing:
                _check_delivery(lab, host, far_host)
                break


def _status(lab: RunningLab, router: Node) -> Document | None:
    if lab.pid(router) is None:
        raise BestqosError(f"router {quoted(router.name)} stopped: {last_log_line(lab.places.log(router))}")
    return lab.ask_status(router)


def _lack(name: str, status: Document | None, expected: _Expectation | None) -> str | None:
    if status is None:
        return "does not answer"
    if expected is None:
        return None
    if status["neighbors"] != expected.neighbors[name]:
        return f"has {status['neighbors']} of {expected.neighbors[name]} neighbours"
    if status["destinations"] < len(expected.reach[name]) - 1:
        return f"reaches {status['destinations']} of {len(expected.reach[name]) - 1} routers"
    return None if status["converged"] else "has work pending"


def _expect(lab: RunningLab, routers: list[Node]) -> _Expectation:
    documents = {router.name: dict(read_document(lab.config(router)).values) for router in routers}
    expected = _Expectation()
    arcs = defaultdict(list)
    for cable in lab.blueprint.cables:
        policies = [_policy(documents.get(end.node, {}), end) for end in cable.ends]
        carries = cable.state == "up" and all(end.loss < 1 for end in cable.ends)
        for (near, far), policy in zip(cable.directions, policies, strict=True):
            if carries and None not in policies:
                expected.neighbors[near.node] += 1
                arcs[near.node].append((far.node, policy or 0))
    for name, document in documents.items():
        expected.reach[name] = _reach(name, arcs)
        if any(str(entry.get("fallback")).lower() == "refuse" for entry in document.get("class", ())):
            expected.refusing.add(name)
    return expected


def _policy(document: Document, end: End) -> int | None:
    """What a core interface admits; None for any other."""
    sections = document.get("interface", {})
    interface = sections.get(Sections(tuple(sections)).find(end.core))
    if interface is None or interface.get("role", "core").strip().lower() != "core":
        return None
    tags = {tag["name"]: tag["id"] for tag in document.get("tag", ())}
    try:
        return parse_policy(str(interface.get("allow", "true")), tags)
    except BestqosError:
        # The daemon narrows a policy that names an undefined tag, so expect nothing of this link.
        return 0


def _reach(source: str, arcs: dict[str, list[tuple[str, int]]]) -> dict[str, int]:
    reach, pending = {source: EVERYTHING}, [source]
    while pending:
        head = pending.pop()
        for tail, policy in arcs[head]:
            if gained := reach[head] & policy & ~reach.get(tail, 0):
                reach[tail] = reach.get(tail, 0) | gained
                pending.append(tail)
    return reach


def _check_delivery(lab: RunningLab, source: Node, target: Node) -> None:
    with ExitStack() as stack:
        pairs = {}
        for family, address in ((socket.AF_INET, target.address), (socket.AF_INET6, target.address6)):
            with entered(lab.places.netns(target)):
                receiver = stack.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            with entered(lab.places.netns(source)):
                pairs[receiver] = stack.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            receiver.bind((address, 0))
        deadline = time.monotonic() + _DELIVERY_TIMEOUT_S
        for receiver, sender in pairs.items():
            with suppress(OSError):
                sender.sendto(b"check", receiver.getsockname())
        for receiver, sender in pairs.items():
            poller = select.poll()
            poller.register(receiver, select.POLLIN)
            while not poller.poll(300):
                if time.monotonic() > deadline:
                    raise BestqosError(
                        f"the routers converged, but packets from {quoted(source.name)} do not reach "
                        f"{receiver.getsockname()[0]}; `bestqos doctor` says what this machine lacks"
                    )
                with suppress(OSError):
                    sender.sendto(b"check", receiver.getsockname())
