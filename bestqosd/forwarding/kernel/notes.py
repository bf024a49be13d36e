"""The programs of dataplane/notes.c, which carry a frame's flow and queue through Linux's MPLS."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from bestqosd.forwarding.names import FILTER_PRIORITY
from bestqosd.forwarding.shared import libbpf
from bestqosd.forwarding.shared.backend import Namespace
from bestqosd.forwarding.shared.filters import (
    EGRESS,
    ETH_P_ALL,
    ETH_P_MPLS,
    INGRESS,
    Attachable,
    FilterStore,
    Hook,
)
from bestqosd.forwarding.shared.originals import Setting
from bestqosd.forwarding.shared.reconciler import Reconciler

log = logging.getLogger(__name__)

OBJECT_FILE = Path(__file__).parents[1] / "notes.o"

_PROGRAMS = {"bestqos_enter": ETH_P_ALL, "bestqos_arrive": ETH_P_MPLS, "bestqos_leave": ETH_P_MPLS}
_BEFORE_PUSHING = FILTER_PRIORITY - 2
_AFTER_UNSTAMPING = FILTER_PRIORITY + 5
_PLACES = ((EGRESS, _BEFORE_PUSHING), (INGRESS, _AFTER_UNSTAMPING), (EGRESS, _AFTER_UNSTAMPING))


def note_hooks(namespace: Namespace) -> Reconciler[Hook, Attachable]:
    return Reconciler(FilterStore(namespace.netlink, namespace.originals, _PLACES), namespace.refusals)


class Notes:
    def __init__(self, namespace: Namespace, borrowed: Sequence[libbpf.Map]) -> None:
        self.hooks = note_hooks(namespace)
        self._namespace = namespace
        self._programs = _load(borrowed)
        self._spared = set(namespace.originals.about(Setting.MPLS_INPUT))
        """Inputs that were already forwarding. Giving one the qdisc that has the hooks would lose packets."""

    async def review(self, inputs: frozenset[int]) -> None:
        if not self._programs:
            return
        enter, arrive, leave = self._programs
        if self._spared:
            about = self._namespace.originals.about
            # Shaping has just stopped an interface in the same way, and needs the queues.
            self._spared.difference_update(
                self._namespace.filter_store.interfaces(), about(Setting.ROOT_QDISC)
            )
            self._spared &= about(Setting.MPLS_INPUT).keys()
        wanted = {Hook(self._namespace.pair.near, 1, EGRESS, _BEFORE_PUSHING): enter}
        for ifindex in inputs - self._spared:
            wanted[Hook(ifindex, 1, EGRESS, _AFTER_UNSTAMPING)] = leave
            wanted[Hook(ifindex, 1, INGRESS, _AFTER_UNSTAMPING)] = arrive
        await self.hooks.put(wanted)
        await self.hooks.remove(self.hooks.wanted.keys() - wanted.keys())

    def close(self) -> None:
        for program in self._programs:
            os.close(program.descriptor)


def _load(borrowed: Sequence[libbpf.Map]) -> list[Attachable]:
    try:
        loaded = libbpf.load(str(OBJECT_FILE), list(_PROGRAMS), {}, borrowed)
    except OSError as error:
        log.warning(
            "without eBPF (%s), transit traffic loses its queue, and flows may not be told apart",
            error.strerror,
        )
        return []
    for unshared in loaded.maps:
        unshared.close()
    pairs = zip(loaded.programs, _PROGRAMS.values(), strict=True)
    return [Attachable(one, libbpf.program_id(one), protocol) for one, protocol in pairs]
