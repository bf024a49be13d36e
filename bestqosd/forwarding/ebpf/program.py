"""The eBPF label switch of dataplane/switch.c: loading it, and finding earlier ones."""

import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from bestqosd.forwarding.shared import libbpf
from bestqosd.forwarding.shared.filters import ETH_P_ALL, ETH_P_MPLS, Attachable, FilterStore

log = logging.getLogger(__name__)

OBJECT_FILE = Path(__file__).parents[1] / "switch.o"
LABEL_MAP, PUSH_MAP, TABLE_MAP, COUNTER_MAP = "bq_labels", "bq_pushes", "bq_tables", "bq_counters"
PEER_MAP, GROUP_MAP, STREAM_MAP = "bq_peers", "bq_groups", "bq_streams"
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
    "dropped_not_from_neighbor",
    "copies_sent",
    "copies_discarded",
)

_PROGRAMS = {
    "bestqos_push": ETH_P_ALL,
    "bestqos_resume": ETH_P_ALL,
    "bestqos_switch": ETH_P_MPLS,
    "bestqos_unwrap": ETH_P_ALL,
}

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

    def __init__(self, generations: Generations, borrowed: Sequence[libbpf.Map] = ()) -> None:
        latest = max(generations, default=0)
        loaded = libbpf.load(str(OBJECT_FILE), list(_PROGRAMS), generations.get(latest, {}), borrowed)
        self.generation = latest if loaded.reused else latest + 1
        self.push, self.resume, self.switch, self.unwrap = (
            Attachable(descriptor, libbpf.program_id(descriptor), protocol)
            for descriptor, protocol in zip(loaded.programs, _PROGRAMS.values(), strict=True)
        )
        self.maps = {found.name.rpartition("_")[0]: found for found in loaded.maps}

    def counters(self) -> dict[str, int]:
        return {name: self.maps[COUNTER_MAP].total(index) for index, name in enumerate(COUNTERS)}

    def close(self) -> None:
        for program in (self.push, self.resume, self.switch, self.unwrap):
            os.close(program.descriptor)
        for loaded in self.maps.values():
            loaded.close()
