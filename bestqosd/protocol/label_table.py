"""The labels that one neighbour has advertised, kept as they came. Few of them are ever used."""

from collections.abc import Iterable
from sys import intern

from msgspec.structs import force_setattr

from bestqosd.protocol.messages import Advert


class LabelTable:
    def __init__(self) -> None:
        self._by_destination: dict[str, dict[int, Advert]] = {}
        self._by_label: dict[int, Advert] = {}

    def __len__(self) -> int:
        return len(self._by_label)

    def labels(self) -> list[int]:
        return list(self._by_label)

    def towards(self, destination: str) -> Iterable[Advert]:
        adverts = self._by_destination.get(destination)
        return adverts.values() if adverts else ()

    def put(self, advert: Advert) -> None:
        """Add or replace. Paths share their names, which would otherwise be most of a router's memory."""
        label = advert.label
        old = self._by_label.get(label)
        if old is not None and old.path == advert.path:
            path = old.path
        else:
            path = tuple(map(intern, advert.path))
            if old is not None and old.path[-1] != path[-1]:
                self.discard(label)
            self._by_destination.setdefault(path[-1], {})
        force_setattr(advert, "path", path)
        self._by_label[label] = self._by_destination[path[-1]][label] = advert

    def discard(self, label: int) -> None:
        advert = self._by_label.pop(label, None)
        if advert is not None:
            adverts = self._by_destination[advert.path[-1]]
            del adverts[label]
            if not adverts:
                del self._by_destination[advert.path[-1]]
