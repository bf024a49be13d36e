"""Where routers differ, or the domain outgrows a limit. Routing goes on regardless, so each is only shown."""

from bestqosd.protocol.router import Router
from bestqosd.protocol.wire.messages import Node


def disagreements(router: Router) -> list[str]:
    found: dict[str, list[str]] = {}
    snapshot = router.snapshot()
    mine = snapshot.node(snapshot.settings.id)
    for name in filter(snapshot.reachable, snapshot.routers()):
        if mine and (theirs := snapshot.node(name)):
            for difference in _differences(mine, theirs):
                found.setdefault(difference, []).append(name)
    lines = [f"{_some(names)}: {difference}" for difference, names in sorted(found.items())]
    lines += [f"the domain has more than {one}; the rest are ignored" for one in snapshot.exceeded_limits()]
    for neighbor in snapshot.adjacencies():
        here, there = neighbor.interface, neighbor.hello
        if max(1280, here.mtu) != there.mtu:
            lines.append(
                f"{there.router}: MTU {there.mtu}, but {here.mtu} on {here.name} here; the lower is used"
            )
    return lines


def _differences(mine: Node, theirs: Node) -> list[str]:
    found = []
    if mine.metrics != theirs.metrics:
        found.append(f"metrics {', '.join(theirs.metrics)}, but {', '.join(mine.metrics)} here")
    if mine.relay_tables != theirs.relay_tables:
        kinds = ("best-set", "relay")
        found.append(f"{kinds[theirs.relay_tables]} tables, but {kinds[mine.relay_tables]} tables here")
    found += [
        f"tag {name} has id {number}, but tag {my_name} has id {my_number} here"
        for name, number in theirs.tags
        for my_name, my_number in mine.tags
        if (name == my_name) != (number == my_number)
    ]
    my_names, my_numbers = {name for name, _ in mine.tags}, {number for _, number in mine.tags}
    found += [
        f"tag {name} (id {number}) is not defined here"
        for name, number in theirs.tags
        if name not in my_names and number not in my_numbers
    ]
    return found


def _some(names: list[str]) -> str:
    return ", ".join(sorted(names)[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
