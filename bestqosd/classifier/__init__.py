"""Gives every packet that enters the domain a class and its tags, and so a table.

A rule is parsed into a tree of tests. Tests on headers compile to nftables and run on every packet. The
others need Scapy: the kernel copies the first packets of a flow to an unprivileged worker, and the daemon
pins the worker's verdict to the flow by connection mark. Packets never wait for a verdict. So tags, which
decide the links that even a flow's first packet may cross, can use header tests alone.

Only `worker` imports Scapy, and the daemon imports none of the modules there that do.
"""

from bestqosd.classifier.language.parser import parse_rule
from bestqosd.classifier.language.rules import Rule
from bestqosd.classifier.language.settings import ClassifierSettings, ClassRule, TagRule, TunnelSockets
from bestqosd.classifier.live import Classifier
from bestqosd.classifier.nft.interfaces import with_interfaces
from bestqosd.classifier.worker.checking import check_rule, rule_problems

__all__ = [
    "ClassRule",
    "Classifier",
    "ClassifierSettings",
    "Rule",
    "TagRule",
    "TunnelSockets",
    "check_rule",
    "parse_rule",
    "rule_problems",
    "with_interfaces",
]
