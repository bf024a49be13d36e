"""The eBPF label switch of dataplane/switch.c: loading it, finding earlier ones, and its maps' entries."""

import errno
import logging
import os
import socket
import struct
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from bestqosd.forwarding.ebpf import libbpf
from bestqosd.forwarding.shared.backend import Namespace
from bestqosd.forwarding.shared.filters import Attachable, FilterStore
from bestqosd.forwarding.shared.reconciler import Store, try_each
from bestqosd.netlink.interfaces import ETHERNET
from bestqosd.protocol.fib import Action, LabelEntry, NextHop, Push, Swap, only_member

log = logging.getLogger(__name__)

OBJECT_FILE = Path(__file__).parents[1] / "switch.o"
LABEL_MAP, PUSH_MAP, COUNTER_MAP = "bq_labels", "bq_pushes", "bq_counters"
COUNTERS = (
    "pushed",
    "swapped",
    "popped",
    "dropped_unknown_label",
    "dropped_unknown_gateway",
    "dropped_ttl_expired",
    "dropped_too_big",
    "dropped_no_interface",
    "dropped_malformed_frame",
)

_ETH_P_ALL, _ETH_P_MPLS = 0x0003, 0x8847
_KEY_BITS = struct.pack("=I", 32)
_ENTRY = struct.Struct("=III6s6s16s")

Generations = Mapping[int, Mapping[str, libbpf.Map]]
"""The maps, by name, of each generation of the program that is attached."""


def find_generations(filters: FilterStore) -> Generations:
    programs = {hook.generation: program for portion in filters.read() for hook, program in portion}
    generations: dict[int, dict[str, libbpf.Map]] = {}
    for generation, program in programs.items():
        assert isinstance(program, int)
        try:
            generations[generation] = {found.name: found for found in libbpf.maps_of(program)}
        except OSError as error:
            generations[generation] = {}
            log.warning(
                "cannot adopt the earlier label switch, which needs CAP_SYS_ADMIN: %s", error.strerror
            )
    return generations


class Program:
    """Loaded but not attached, so making one changes nothing."""

    def __init__(self, generations: Generations) -> None:
        latest = max(generations, default=0)
        loaded = libbpf.load(
            str(OBJECT_FILE), ("bestqos_push", "bestqos_switch"), generations.get(latest, {})
        )
        self.generation = latest if loaded.reused else latest + 1
        self.push, self.switch = (
            Attachable(descriptor, libbpf.program_id(descriptor), protocol)
            for descriptor, protocol in zip(loaded.programs, (_ETH_P_ALL, _ETH_P_MPLS), strict=True)
        )
        self.maps = {found.name.rpartition("_")[0]: found for found in loaded.maps}

    def counters(self) -> dict[str, int]:
        return {name: self.maps[COUNTER_MAP].total(index) for index, name in enumerate(COUNTERS)}

    def close(self) -> None:
        os.close(self.push.descriptor)
        os.close(self.switch.descriptor)
        for loaded in self.maps.values():
            loaded.close()


def _key(number: int) -> bytes:
    return _KEY_BITS + number.to_bytes(4)


class EntryStore(Store[int, LabelEntry | Push]):
    """The map of labels, or that of pushes."""

    def __init__(self, entries: libbpf.Map, namespace: Namespace, noun: str = "label") -> None:
        self._map = entries
        self._link = namespace.link
        self._pair = namespace.pair
        self._noun = noun

    def describe(self, key: int) -> str:
        return f"{self._noun} {key}"

    def read(self) -> Iterator[list[tuple[int, object]]]:
        for portion in self._map.portions():
            yield [(int.from_bytes(key[4:]), value) for key, value in portion]

    def expected(self, key: int, value: LabelEntry | Push) -> bytes:
        if isinstance(value, Action):
            return _ENTRY.pack(self._pair.far, 0, 0, self._pair.near_mac, b"", b"")
        (ifindex, address, mac), labels = only_member(value.group)
        outer, inner = (*labels, 0)[:2]
        link = self._link(ifindex)
        if link is None:
            raise OSError(errno.ENODEV, f"interface {ifindex} has gone")
        if link.hardware != ETHERNET:
            cause = f"interface {ifindex} is not Ethernet, which the ebpf data plane needs"
            raise OSError(errno.EINVAL, cause)
        return _ENTRY.pack(ifindex, outer, inner, mac, link.mac, socket.inet_pton(socket.AF_INET6, address))

    def write(self, entries: Sequence[tuple[int, LabelEntry | Push]]) -> dict[int, OSError]:
        _, refusals = try_each(entries, lambda n, value: self._map.put(_key(n), self.expected(n, value)))
        return refusals

    def erase(self, keys: Sequence[int]) -> None:
        for key in keys:
            self._map.delete(_key(key))

    def entry(self, label: int) -> LabelEntry | None:
        value = self._map.get(_key(label))
        if value is None:
            return None
        ifindex, out_label, _, mac, _, address = _ENTRY.unpack(value)
        if not out_label:
            return Action.POP
        return Swap.to(NextHop(ifindex, socket.inet_ntop(socket.AF_INET6, address), mac), out_label)
