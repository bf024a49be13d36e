"""A driver can change nothing through the snapshot."""

import dataclasses
import gc
import inspect
from enum import Enum

import msgspec

from bestqosd.protocol.snapshot import Snapshot
from tests.support.simulated import started


def mutable_objects(root):
    """Everything reachable from `root` that could be written to, by id. Frozen dataclasses are leaves."""
    found, seen, queue = {}, set(), [root]
    while queue:
        one = queue.pop()
        frozen = dataclasses.is_dataclass(one) and one.__dataclass_params__.frozen
        if id(one) in seen or frozen or isinstance(one, str | bytes | int | float | type | Enum | None):
            continue
        seen.add(id(one))
        struct = isinstance(one, msgspec.Struct)
        if not (isinstance(one, tuple | frozenset) or (struct and one.__struct_config__.frozen)):
            found[id(one)] = one
        if not inspect.isroutine(one):
            queue += msgspec.structs.astuple(one) if struct else gc.get_referents(one)
    return found


def test_no_answer_shares_anything_mutable_with_the_router():
    network = started("a-b b-c c-d d-a")
    router = network.machines["a"].router
    snapshot = router.snapshot()
    arguments = {
        "addresses": frozenset(),
        "now": network.now,
        "ifindex": 1,
        "router": "c",
        "destination": "c",
        "prefix": network.machines["c"].prefix,
        "origins": ("c",),
        "gateway": network.machines["a"].kernel.routes[network.machines["c"].prefix].gateway,
        "class_name": "default",
        "tags": 0,
        "lost": {},
        "mine": snapshot.node("a"),
        "under": 9000,
        "table": snapshot.table_of("default", 0),
        "serial": router.start_trace(snapshot.routes("c")[0].push),
    }
    answers = {
        name: method(snapshot, *map(arguments.get, list(inspect.signature(method).parameters)[1:]))
        for name, method in inspect.getmembers(Snapshot, inspect.isfunction)
        if not name.startswith("_")
    }
    assert all(answers[name] for name in ("routes", "labels", "links", "neighbors", "choice", "trace"))
    insides = mutable_objects(router)
    assert id(router._offers.selected["c"][0]) in insides
    assert [name for name, answer in answers.items() if mutable_objects(answer).keys() & insides.keys()] == []
