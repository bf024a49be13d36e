"""A model of the data plane's echoes. None is sent: a link is silent once it has long enough been broken."""

import math
from dataclasses import dataclass

from bestqosd.protocol.fib import LinkId, Reading, Watch
from bestqosd.sim.model import Machine
from bestqosd.sim.walks import far_end


@dataclass
class _Echoes:
    session: int
    reading: Reading = Reading()  # noqa: RUF009 (it is immutable)
    broken_at: float = math.inf


class Detection:
    """That of one daemon."""

    def __init__(self, machine: Machine):
        self.deadline = math.inf
        self._machine = machine
        self._echoes: dict[LinkId, _Echoes] = {}

    def review(self, now: float) -> tuple[dict[LinkId, Reading], set[LinkId]]:
        """Returns the readings that have changed, and all the links that are diverted."""
        machine, self.deadline = self._machine, math.inf
        present = {interface.index for interface in machine.interfaces}
        self._echoes = {link: self._echoes.get(link) or _Echoes(0) for link in machine.kernel.links}
        readings = {}
        for link, watch in machine.kernel.links.items():
            if watch.session and watch.session != self._echoes[link].session:
                self._echoes[link] = _Echoes(watch.session)
            echoes = self._echoes[link]
            if watch.session and (reading := self._read(link, watch, echoes, now)) != echoes.reading:
                readings[link] = echoes.reading = reading
        diverted = {
            link for link, one in self._echoes.items() if one.reading.silent or link.ifindex not in present
        }
        return readings, diverted

    def _read(self, link: LinkId, watch: Watch, echoes: _Echoes, now: float) -> Reading:
        far, old = far_end(self._machine, link), echoes.reading
        if far.cable.state == "up" and far.machine.kernel.labels:
            echoes.broken_at = math.inf
            return old._replace(answered=True, silent=False)
        echoes.broken_at = min(echoes.broken_at, now)
        if old.silent or not (old.answered and watch.detect_s):
            return old
        if now < echoes.broken_at + watch.detect_s:
            self.deadline = min(self.deadline, echoes.broken_at + watch.detect_s)
            return old
        return old._replace(silent=True, silences=old.silences + 1)
