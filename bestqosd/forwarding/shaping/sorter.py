"""The eBPF classifiers of dataplane/queues.c, and their place on a shaped interface."""

import os
import socket
from collections.abc import Sequence
from pathlib import Path

from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.tcmsg import tcmsg

from bestqosd.forwarding.names import FILTER_NAME, FILTER_PRIORITY
from bestqosd.forwarding.shaping.tc import Node
from bestqosd.forwarding.shaping.trees import Discipline, sorted_at
from bestqosd.forwarding.shared import libbpf
from bestqosd.forwarding.shared.filters import ETH_P_ALL
from bestqosd.netlink.messages import Request, attributes, encode, nested, number_in, text_in
from bestqosd.netlink.sockets import REPLACE

OBJECT_FILE = Path(__file__).parents[1] / "queues.o"

_TCA_BPF_NAME, _TCA_BPF_ID = 7, 11


def has_strangers(filters: Sequence[Node]) -> bool:
    return any(
        one.kind != "bpf" or (one.handle and text_in(attributes(one.options), _TCA_BPF_NAME) != FILTER_NAME)
        for one in filters
    )


class Sorter:
    """Loaded but not attached, so making one changes nothing."""

    def __init__(self) -> None:
        programs = libbpf.load(str(OBJECT_FILE), ("bestqos_to_tin", "bestqos_to_class"), {}).programs
        self._to_tin, self._to_class = programs

    def is_among(self, filters: Sequence[Node], discipline: Discipline) -> bool:
        own = libbpf.program_id(self._program(discipline))
        return any(number_in(attributes(one.options), _TCA_BPF_ID) == own for one in filters)

    def request(self, ifindex: int, discipline: Discipline) -> Request:
        """It takes the place of an earlier process's between two packets."""
        body = encode(
            tcmsg,
            index=ifindex,
            handle=1,
            parent=sorted_at(discipline),
            info=FILTER_PRIORITY << 16 | socket.htons(ETH_P_ALL),
            TCA_KIND="bpf",
            TCA_OPTIONS=nested(TCA_BPF_FD=self._program(discipline), TCA_BPF_NAME=FILTER_NAME),
        )
        return rtnl.RTM_NEWTFILTER, REPLACE, body

    def close(self) -> None:
        os.close(self._to_tin)
        os.close(self._to_class)

    def _program(self, discipline: Discipline) -> int:
        return self._to_tin if discipline is Discipline.CAKE else self._to_class
