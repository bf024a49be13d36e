"""Gives every packet a class and its tags, and so a routing table.

A rule is parsed into a tree of tests. Tests on headers compile to nftables and run on every packet. The
others need Scapy: the kernel copies the first packets of a flow to an unprivileged worker, and the daemon
pins the worker's verdict to the flow by connection mark. Packets never wait for it, which is why tags,
being policy, may use header tests alone.

Only `layers`, `probes`, `inspection` and `worker` import Scapy, and the daemon imports none of them.
"""

from bestqosd.classifier.checking import check_rule, rule_problems
from bestqosd.classifier.live import Classifier
from bestqosd.classifier.parser import parse_rule
from bestqosd.classifier.policy import ClassRule, Policy, TagRule
from bestqosd.classifier.rules import Rule

__all__ = [
    "ClassRule",
    "Classifier",
    "Policy",
    "Rule",
    "TagRule",
    "check_rule",
    "parse_rule",
    "rule_problems",
]
