"""What repairs and second paths a simulated network should have at rest, worked out with networkx."""

import networkx

from bestqosd.protocol.fib import Push, Swap
from bestqosd.sim.oracle import working_links
from bestqosd.sim.walks import far_end, first_path, link_policy, walk


def unprotected(network):
    machines = [machine for machine in network.machines.values() if machine.router]
    links = [pair for machine in machines for pair in working_links(machine) if _is_clean(*pair)]
    for machine in machines:
        yield from _lacking_repairs(machine, links)
        yield from _lacking_copies(network, machine, links)


def _is_clean(near, far):
    """After a restart, a link takes no part until the earlier labels are out of use."""
    key = near.interface.index, far.machine.name
    return any(one.clean and one.key == key for one in near.machine.router._neighbors.up)


def _leads(links, traffic, source, target):
    graph = networkx.DiGraph(
        (near.machine.name, far.machine.name) for near, far in links if not traffic & ~link_policy(near)
    )
    return source.name in graph and target.name in networkx.descendants(graph, source.name)


def _lacking_repairs(machine, links):
    kernel = machine.kernel
    pushes = (push for (table, _), push in kernel.pushes.items() if table in kernel.traffic)
    entries = [one for one in (*kernel.labels.values(), *pushes) if isinstance(one, Push | Swap)]
    for link, traffic in {
        (member.via.link, one.traffic) for one in entries for member in one.group if one.traffic
    }:
        ends = machine.ends[link.ifindex], far_end(machine, link)
        repair = kernel.repairs.get((link, traffic))
        walked = repair and walk(machine, (repair,))
        others = [one for one in links if one != ends]
        if ends in links and _leads(others, traffic, machine, ends[1].machine):
            if not walked or walked.arrived is not ends[1].machine:
                yield f"{machine.name} has no way round its link to {ends[1].machine.name}"
            elif ends in [(one.near, one.far) for one in first_path(machine, (repair,))]:
                yield f"the way round from {machine.name} to {ends[1].machine.name} crosses that link"


def _lacking_copies(network, machine, links):
    undrained = [(near, far) for near, far in links if near.machine is machine or not near.machine.drained]
    for key, table in machine.router.snapshot().tables().items():
        for target in network.machines.values() if key.aggregate.duplicate else ():
            push = machine.kernel.entry(table, target.prefix)
            if not isinstance(push, Push):
                continue
            taken = {
                frozenset((one.near.machine, one.far.machine)) for one in first_path(machine, push.group)
            }
            apart = [(near, far) for near, far in undrained if {near.machine, far.machine} not in taken]
            if push.copy and walk(machine, (push.copy,)).arrived is not target:
                yield f"the copies from {machine.name} to {target.name} do not arrive"
            if not push.copy and _leads(apart, key.aggregate.traffic, machine, target):
                yield f"{machine.name} sends no copies to {target.name}"
