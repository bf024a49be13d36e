"""The labels that one neighbour has advertised, kept as they came. Few of them are ever used."""

from collections.abc import Iterable
from sys import intern

from bestqosd.protocol.wire.messages import Advert, Revision


class LabelTable:
    def __init__(self) -> None:
        self._by_destination: dict[str, dict[int, Advert]] = {}
        self._by_label: dict[int, Advert] = {}

    def __len__(self) -> int:
        return len(self._by_label)

    def labels(self) -> list[int]:
        return list(self._by_label)

    def destinations(self) -> list[str]:
        return list(self._by_destination)

    def towards(self, destination: str) -> Iterable[Advert]:
        return adverts.values() if (adverts := self._by_destination.get(destination)) else ()

    def put(self, advert: Advert) -> None:
        """Add or replace."""
        label, old = advert.label, self._by_label.get(advert.label)
        destination = advert.destination = intern(advert.destination)
        if old is not None and old.destination != destination:
            self.discard(label)
        self._by_label[label] = self._by_destination.setdefault(destination, {})[label] = advert

    def revise(self, revision: Revision) -> Advert | None:
        """Change the label's advert in place and return it, if there is one."""
        advert = self._by_label.get(revision.label)
        if advert is not None:
            advert.delay_us = revision.delay_us
            advert.bandwidth_kbps = revision.bandwidth_kbps
            advert.cost = revision.cost
            advert.jitter_us = revision.jitter_us
            advert.loss = revision.loss
            advert.level = revision.level
            advert.retired = revision.retired
        return advert

    def discard(self, *labels: int) -> None:
        for label in labels:
            if advert := self._by_label.pop(label, None):
                adverts = self._by_destination[advert.destination]
                del adverts[label]
                if not adverts:
                    del self._by_destination[advert.destination]
