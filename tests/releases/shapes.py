"""What a program can rely on in JSON documents, and whether other documents still offer it."""

from collections import defaultdict

_KEYED_BY_NAME = {"routes", "detours", "routers", "hosts", "counters"}
"""The keys of these objects are data, such as routers' names, so their values count as one list."""


class Shape:
    """The types seen at each path, such as `.routes[][].path[]`, over several samples of one document."""

    def __init__(self, documents):
        self.types = defaultdict(set)
        self.values = defaultdict(set)
        self.optional = set()
        self._collections = set()
        self._objects = defaultdict(list)
        for document in documents:
            self._add("", document)
        for path, key_sets in self._objects.items():
            self.optional |= {f"{path}.{key}" for key in set.union(*key_sets) - set.intersection(*key_sets)}

    def _add(self, path, value):
        self.types[path].add("null" if value is None else type(value).__name__)
        if isinstance(value, dict) and path.rpartition(".")[2] not in _KEYED_BY_NAME:
            self._objects[path].append(set(value))
            for key, member in value.items():
                self._add(f"{path}.{key}", member)
        elif isinstance(value, dict | list):
            self._collections.add(path)
            for member in value.values() if isinstance(value, dict) else value:
                self._add(f"{path}[]", member)
        else:
            self.values[path].add(value)

    def unfilled(self):
        """The paths that were always empty or null, of which a comparison can say little."""
        empty = {path for path in self._collections if f"{path}[]" not in self.types}
        return empty | {path for path, types in self.types.items() if types == {"null"}}

    def broken_by(self, later):
        faults = []
        for path, types in sorted(self.types.items()):
            found = later.types.get(path)
            readable = types | {"int"} if "float" in types else types
            if not found:
                faults.append(f"{path} is gone")
            elif found - readable or (found == {"null"} != types):
                faults.append(f"{path} was {' or '.join(sorted(types))}, and is {' or '.join(sorted(found))}")
            elif path in later.optional - self.optional:
                faults.append(f"{path} was always there, and is sometimes missing")
        return faults

    def values_lost_in(self, later, ignored):
        """The values that `later` lacks at each path, but for those of the `ignored` keys."""
        return {
            path: lost
            for path, values in self.values.items()
            if path.rpartition(".")[2].rstrip("[]") not in ignored
            if (lost := values - later.values.get(path, set()))
        }
