"""The part of the configuration that all the routers of a lab share."""

import copy
from collections.abc import Iterable
from pathlib import Path

from bestqosd.config import load_policy
from bestqosd.config.document import read_document
from bestqosd.config.load import ROUTER_KEYS
from bestqosd.config.router import read_congestion, read_metrics, read_timers
from bestqosd.errors import BestqosError
from bestqosd.lab.blueprint import Document
from bestqosd.routing.traffic import MAX_TAGS

_DEFAULT_CLASSES = (
    {"name": "voice", "match": "IP.dscp == EF", "prefer": "delay", "priority": True},
    {"name": "video", "match": "IP.dscp == AF41", "prefer": "bandwidth", "deflect": False},
    {"name": "default", "prefer": "cost"},
)
_DEFAULT_CONGESTION = {"deflection": "50%", "critical": "80%"}

_OWN_SECTIONS = ("interface", "key")
_OWN_KEYS = ("id", "prefixes", "socket", "state")


def read_policy(path: Path | None) -> Document:
    """A whole configuration serves too: what belongs to one router is left out."""
    if path is None:
        return {}
    load_policy(path)
    document = read_document(path)
    # The daemons would complain too, but of files that the user never wrote.
    router = document.table("router")
    router.allow(*ROUTER_KEYS)
    read_timers(router)
    read_metrics(router)
    read_congestion(document)
    shared = {key: value for key, value in document.values.items() if key not in _OWN_SECTIONS}
    shared["router"] = {k: v for k, v in router.values.items() if k not in _OWN_KEYS}
    return shared


def with_default_classes(policy: Document) -> Document:
    if "class" in policy:
        return policy
    return {"congestion": _DEFAULT_CONGESTION, **policy, "class": list(_DEFAULT_CLASSES)}


def with_tags(policy: Document, names: Iterable[str]) -> tuple[Document, list[str]]:
    """Give an id to each of `names` that the policy lacks, and say which those were."""
    tags = list(policy.get("tag", []))
    known = {tag["name"].lower() for tag in tags}
    missing = [name for name in names if name.lower() not in known]
    free = sorted(set(range(MAX_TAGS)) - {tag["id"] for tag in tags})
    if len(missing) > len(free):
        raise BestqosError(
            f"the links and the policy name {len(tags) + len(missing)} tags, and the limit is {MAX_TAGS}"
        )
    tags += [{"name": name, "id": number} for name, number in zip(missing, free, strict=False)]
    return ({**policy, "tag": tags} if tags else policy), missing


def overlaid(document: Document, policy: Document) -> Document:
    """The policy's [router] keys are added to the document's; its other sections replace theirs."""
    return copy.deepcopy(
        {**document, **policy, "router": {**document.get("router", {}), **policy.get("router", {})}}
    )
