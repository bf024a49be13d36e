"""Makes the shaped interfaces have their queues, and the others what they had before."""

import asyncio
import errno
import logging
import socket
from collections.abc import Collection, Mapping, Sequence
from itertools import islice

from pyroute2.netlink import rtnl

from bestqosd.errors import BestqosError
from bestqosd.forwarding.shaping import earlier, tc, trees
from bestqosd.forwarding.shaping.counters import QueueCounts, queue_counts
from bestqosd.forwarding.shaping.sorter import Sorter, has_strangers
from bestqosd.forwarding.shaping.tc import Node
from bestqosd.forwarding.shaping.trees import Discipline, Shape
from bestqosd.forwarding.shared.originals import Originals, Setting
from bestqosd.netlink.messages import Request
from bestqosd.netlink.socket_filter import accept, drop
from bestqosd.netlink.sockets import ROUTING, SENDER_IDS, Netlink, open_socket, queued

log = logging.getLogger(__name__)

_MOST_DATAGRAMS = 1000


class Shaper:
    def __init__(self, netlink: Netlink, originals: Originals) -> None:
        self.disciplines: dict[int, Discipline] = {}
        """Of the interfaces that are shaped now, by index."""
        self.troubles: dict[int, str] = {}
        """Why the others that should be are not."""
        self.wanted: Mapping[int, Shape] = {}
        self._netlink = netlink
        self._originals = originals
        self._choices = tuple(Discipline)
        self._sorter: Sorter | None = None
        self._changes: socket.socket | None = None
        self._to_retry: set[int] = set()
        self._lock = asyncio.Lock()

    @property
    def names(self) -> frozenset[str]:
        """Of the interfaces that are shaped now."""
        return frozenset(shape.name for ifindex, shape in self.wanted.items() if ifindex in self.disciplines)

    @property
    def active(self) -> bool:
        return bool(self.wanted or self._to_retry)

    async def follow(self, wanted: Mapping[int, Shape]) -> bool:
        """Shape these interfaces, and give back any other that this or an earlier process has shaped.

        Returns whether there was anything to do.
        """
        async with self._lock:
            before, self.wanted = self.wanted, wanted
            gone = (before.keys() | self._originals.about(Setting.ROOT_QDISC).keys()) - wanted.keys()
            changed = [ifindex for ifindex, shape in wanted.items() if shape != before.get(ifindex)]
            if wanted and not self._changes:
                others = drop(sender_block=SENDER_IDS.start >> 16), accept()
                self._changes = open_socket(ROUTING, [rtnl.RTNLGRP_TC], others)
            await self._settle([*gone, *changed])
            return bool(gone or changed)

    async def repair(self, everything: bool = False) -> int:
        """Put right what others have changed, and return on how many interfaces."""
        async with self._lock:
            touched = self._touched()
            return await self._settle(self._to_retry.union(self.wanted if everything else touched))

    def counts(self) -> dict[int, list[QueueCounts]]:
        found = tc.qdiscs() if self.disciplines else {}
        return {ifindex: list(queue_counts(found[ifindex])) for ifindex in self.disciplines}

    def close(self) -> None:
        """The queues stay."""
        if self._sorter:
            self._sorter.close()
        if self._changes:
            self._changes.close()
        self._sorter = self._changes = None

    def _touched(self) -> set[int]:
        datagrams = list(islice(queued(self._changes), _MOST_DATAGRAMS)) if self._changes else []
        if None in datagrams or len(datagrams) == _MOST_DATAGRAMS:
            return set(self.wanted)
        messages = (one for datagram in datagrams for one in datagram or ())
        # News of actions comes in this group too, with a shorter header.
        about = (one.body for one in messages if one.kind <= rtnl.RTM_GETTFILTER)
        return {tc.HEADER.unpack_from(body)[0] for body in about} & self.wanted.keys()

    async def _settle(self, interfaces: Collection[int]) -> int:
        self._to_retry.update(interfaces)
        found = tc.qdiscs() if interfaces else {}
        written = 0
        for ifindex in interfaces:
            self._to_retry.discard(ifindex)
            if ifindex in self.wanted:
                written += self._try_shaping(ifindex, found[ifindex])
            else:
                self.disciplines.pop(ifindex, None)
                self.troubles.pop(ifindex, None)
                self._give_back(ifindex, found[ifindex])
            await asyncio.sleep(0)
        return written

    def _try_shaping(self, ifindex: int, bodies: Sequence[bytes]) -> bool:
        name = self.wanted[ifindex].name
        try:
            written = self._shape(ifindex, bodies)
        except BestqosError as error:
            cause = str(error)
        except OSError as error:
            if error.errno == errno.ENODEV:
                return False  # It has gone, and `follow` is about to hear of that.
            cause = f"the kernel refuses its queues ({error.strerror})"
            # Half a tree would drop or missort packets. A missing module will not come by trying again.
            self._give_back(ifindex, tc.qdiscs()[ifindex])
            if error.errno != errno.ENOENT:
                self._to_retry.add(ifindex)
        else:
            self.troubles.pop(ifindex, None)
            return written
        self.disciplines.pop(ifindex, None)
        if (trouble := f"{name} is not shaped: {cause}") != self.troubles.get(ifindex):
            log.warning("%s", trouble)
        self.troubles[ifindex] = trouble
        return False

    def _shape(self, ifindex: int, bodies: Sequence[bytes]) -> bool:
        sorter, shape = self._loaded_sorter(), self.wanted[ifindex]
        if self._originals.bytes_of(Setting.ROOT_QDISC, ifindex) is None:
            try:
                self._originals.add_bytes(Setting.ROOT_QDISC, ifindex, earlier.record(ifindex, bodies))
            except BestqosError as error:
                raise BestqosError(f"{error}; remove it with `tc qdisc del dev {shape.name} root`") from None
        nodes = list(map(tc.node_in, bodies))
        if any(node.handle == trees.HTB_HANDLE for node in nodes):
            nodes += tc.classes(ifindex, trees.HTB_HANDLE)
        found = {node[:3]: node for node in nodes}
        for discipline in self._choices:
            wanted = trees.tree(discipline, shape)
            if found.keys() != {node[:3] for node in wanted}:
                continue
            filters = tc.filters(ifindex, trees.sorted_at(discipline))
            if has_strangers(filters):
                break
            wrong = [node for node in wanted if not trees.is_as_wanted(found[node[:3]], node)]
            requests = [node.request(ifindex) for node in wrong]
            if not sorter.is_among(filters, discipline):
                requests.append(sorter.request(ifindex, discipline))
            self._carry_out(requests)
            self.disciplines[ifindex] = discipline
            return bool(requests)
        self.disciplines[ifindex] = self._build(ifindex, nodes, sorter)
        log.info("shaping %s with %s", shape.name, self.disciplines[ifindex])
        return True

    def _build(self, ifindex: int, found: Sequence[Node], sorter: Sorter) -> Discipline:
        """Only trying shows whether the kernel has a qdisc, since it loads their modules on demand."""
        # A request for a handle that is in use would change that qdisc, and leave what is under it.
        in_the_way = any(node.handle >> 24 == trees.CAKE_HANDLE >> 24 for node in found)
        for discipline in self._choices:
            if in_the_way:
                self._netlink.send([tc.remove_root(ifindex)])
            root, *rest = (node.request(ifindex) for node in trees.tree(discipline, self.wanted[ifindex]))
            try:
                self._carry_out([root])
                in_the_way = True
                self._carry_out([*rest, sorter.request(ifindex, discipline)])
                return discipline
            except OSError as error:
                if error.errno != errno.ENOENT:
                    raise
        raise OSError(errno.ENOENT, "it needs cls_bpf, and either sch_cake or sch_htb with sch_tbf")

    def _give_back(self, ifindex: int, bodies: Sequence[bytes]) -> None:
        """A qdisc that someone has put in the place of ours is newer than the one recorded, and stays."""
        recorded = self._originals.bytes_of(Setting.ROOT_QDISC, ifindex)
        if recorded is None:
            return
        root = next((node.handle for node in map(tc.node_in, bodies) if node.parent == tc.ROOT), 0)
        if root in (0, *trees.ROOT_HANDLES):
            requests = [node.request(ifindex) for node in earlier.nodes_in(recorded)]
            refusals = self._netlink.send(requests)
            if root and (refusals or not requests):
                self._netlink.send([tc.remove_root(ifindex)])
            if refusals and (error := refusals[min(refusals)]).errno != errno.ENODEV:
                log.warning("cannot put back the qdisc of interface %d: %s", ifindex, error.strerror)
        self._originals.discard_bytes(Setting.ROOT_QDISC, ifindex)

    def _carry_out(self, requests: Sequence[Request]) -> None:
        if refusals := self._netlink.send(requests):
            raise refusals[min(refusals)]

    def _loaded_sorter(self) -> Sorter:
        try:
            self._sorter = self._sorter or Sorter()
        except OSError as error:
            remedy = "; it needs CAP_SYS_ADMIN" if error.errno in (errno.EPERM, errno.EACCES) else ""
            raise BestqosError(f"its eBPF classifier cannot be loaded ({error.strerror}){remedy}") from None
        return self._sorter
