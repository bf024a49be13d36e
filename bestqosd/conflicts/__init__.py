"""What on this host would fight a configuration. It only reads, in the calling thread's network namespace.

Every firewall is first read into one form, that of nftables' JSON. Sample packets are then walked through
its chains. A sample leaves out what cannot be known, so a condition is true, false or unknown, and a packet
counts as blocked only if no answer to the unknowns lets it through.
"""

from bestqosd.conflicts import blocks, core_names, marks, networkd, sysctls
from bestqosd.conflicts.finding import Finding, Needs, needs_of
from bestqosd.conflicts.reading import read_firewall

__all__ = ["Finding", "Needs", "find_conflicts", "needs_of"]


def find_conflicts(needs: Needs) -> list[Finding]:
    chains, unread = read_firewall()
    return [
        *unread,
        *core_names.find(chains, needs),
        *blocks.find(chains, needs),
        *marks.find(chains, needs),
        *sysctls.find(needs),
        *networkd.find(),
    ]
