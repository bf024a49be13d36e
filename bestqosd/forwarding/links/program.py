"""The program of dataplane/links.c, and its maps, which the backends' programs borrow."""

import os
import struct
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from bestqosd.forwarding.names import LINK_FILTER_PRIORITY
from bestqosd.forwarding.shared import libbpf
from bestqosd.forwarding.shared.filters import EGRESS, ETH_P_MPLS, INGRESS, Attachable, FilterStore

OBJECT_FILE = Path(__file__).parents[1] / "links.o"
PLACES = ((EGRESS, LINK_FILTER_PRIORITY), (INGRESS, LINK_FILTER_PRIORITY))

_TOUCHED, _SECOND_SHIFT = struct.Struct("=4xI"), 30
_ENDED_S = 60


class LinkProgram:
    """Loaded but not attached, on the maps of the one that is, so making one changes nothing."""

    def __init__(self, attached: FilterStore) -> None:
        with ExitStack() as found:
            existing = {}
            for _, program in [one for portion in attached.read() for one in portion][:1]:
                assert isinstance(program, int)
                with suppress(OSError):
                    existing = {
                        one.name: found.enter_context(closing(one)) for one in libbpf.maps_of(program)
                    }
            (descriptor,), self.maps, _ = libbpf.load(str(OBJECT_FILE), ["bestqos_depart"], existing)
        self.depart = Attachable(descriptor, libbpf.program_id(descriptor), ETH_P_MPLS)
        by_name = {one.name.rpartition("_")[0]: one for one in self.maps}
        self.senders, self.exits, self.states = (
            by_name[f"bq_{name}"] for name in ("senders", "exits", "states")
        )
        self._windows = by_name["bq_windows"]

    def forget_ended_streams(self) -> None:
        now_s = time.monotonic_ns() >> _SECOND_SHIFT
        for key in self._windows.keys():  # noqa: SIM118 (it is no dict)
            window = self._windows.get(key)
            if window and 0 < _TOUCHED.unpack_from(window)[0] < now_s - _ENDED_S:
                self._windows.delete(key)

    def close(self) -> None:
        os.close(self.depart.descriptor)
        for one in self.maps:
            one.close()
