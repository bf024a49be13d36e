"""What the operator must be told about core interfaces that cannot carry all traffic."""

from bestqosd.daemon.kernel_watch import UNSUPPORTED, KernelWatch
from bestqosd.protocol.fib import LABEL_BYTES
from bestqosd.protocol.settings import Settings

_SMALLEST_IPV6_MTU = 1280


def link_troubles(watch: KernelWatch, settings: Settings, dataplane: str) -> list[str]:
    found = [
        f"{name} is not used: the {dataplane} data plane cannot send labels on this kind of interface; "
        "run VXLAN or gretap over it"
        for name, state in watch.states.items()
        if state == UNSUPPORTED
    ]
    # No ICMP error makes a host's IPv6 packets smaller than this, and no router may fragment them.
    needed = _SMALLEST_IPV6_MTU + LABEL_BYTES * (2 if settings.relay_tables else 1)
    found += [
        f"{name} has an MTU of {interface.mtu}, and loses large IPv6 packets; with labels they need {needed}"
        for name, interface in watch.interfaces.items()
        if interface.mtu < needed
    ]
    return found
