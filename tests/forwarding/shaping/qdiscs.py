"""An interface's queues as `tc` shows them, and as the data plane counts them."""

import re

from bestqosd.forwarding import Shape

HANDLE = "b50[01]:"


def tc(node, *lines):
    return node.run("tc", "-batch", "-", stdin="\n".join(lines) + "\n")


def shown(node, interface):
    """Its qdiscs, classes and filters, without what packets or a new process would change."""
    text = tc(node, *(f"{kind} show dev {interface}" for kind in ("qdisc", "class")))
    for handle in re.findall(r"(?m)^qdisc (?!clsact)\S+ ([1-9a-f]\w*:)", text):
        text += tc(node, f"filter show dev {interface} parent {handle}")
    lines = re.sub(r"(refcnt|direct_packets_stat| id) \d+", "", text).splitlines()
    return sorted(line for line in lines if not re.match("qdisc clsact|class (cake|fq_codel)", line))


def is_shaped(node, interface):
    return bool(re.search(f"{HANDLE} root", tc(node, f"qdisc show dev {interface}")))


def shape(node, interface, kbps, mtu=1500, overhead=0):
    node.wait(node.dataplane.shape({node.index(interface): Shape(interface, kbps, mtu, overhead)}))


def unshape(node):
    node.wait(node.dataplane.shape({}))


def choose(node, discipline):
    """As if the kernel had no other."""
    node.dataplane.shaper._choices = (discipline,)


def counts(node):
    """Of its one shaped interface, by queue."""
    with node.entered():
        (queues,) = node.dataplane.shaper.counts().values()
    return {one.name: one for one in queues}
