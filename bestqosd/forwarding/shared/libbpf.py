"""The little of libbpf that the label switch needs. Failures are raised as OSError."""

import ctypes
import errno
import os
import struct
from collections.abc import Iterator, Mapping, Sequence
from ctypes import byref, c_char_p, c_uint32, c_uint64, c_void_p, create_string_buffer
from functools import cache
from typing import NamedTuple

_PORTION = 512
_MAP_INFO = struct.Struct("=IIIIII16s")
_PROGRAM_INFO = struct.Struct("=4xI44xIQ")
"""The program's id, and the size and address of a buffer for the ids of its maps."""
_MOST_MAPS = 64


@cache
def _library() -> ctypes.CDLL:
    try:
        library = ctypes.CDLL("libbpf.so.1", use_errno=True)
    except OSError:
        raise OSError(errno.ELIBACC, "libbpf.so.1 is not installed") from None
    for name in ("object__open_file", "object__next_map", "object__find_program_by_name"):
        getattr(library, "bpf_" + name).restype = c_void_p
    library.bpf_map__name.restype = c_char_p
    library.libbpf_set_print(None)
    return library


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(-result, os.strerror(-result))
    return result


def _info(descriptor: int, request: bytes) -> bytes:
    buffer = create_string_buffer(request, len(request))
    _checked(_library().bpf_obj_get_info_by_fd(descriptor, buffer, byref(c_uint32(len(request)))))
    return buffer.raw


class Shape(NamedTuple):
    type: int
    key_size: int
    value_size: int
    capacity: int


class Map:
    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        kind, self.id, key_size, value_size, capacity, _, name = _MAP_INFO.unpack(
            _info(descriptor, bytes(_MAP_INFO.size))
        )
        self.name: str = name.rstrip(b"\0").decode()
        self.shape = Shape(kind, key_size, value_size, capacity)
        self._written: dict[bytes, int] = {}
        """The hash of each value that this object has put."""

    def get(self, key: bytes) -> bytes | None:
        value = create_string_buffer(self.shape.value_size)
        return None if _library().bpf_map_lookup_elem(self.descriptor, key, value) else value.raw

    def total(self, index: int) -> int:
        """The sum over processors of one 64-bit counter in a per-CPU array."""
        values = (c_uint64 * _checked(_library().libbpf_num_possible_cpus()))()
        _checked(_library().bpf_map_lookup_elem(self.descriptor, byref(c_uint32(index)), values))
        return sum(values)

    def put(self, key: bytes, value: bytes) -> None:
        _checked(_library().bpf_map_update_elem(self.descriptor, key, value, c_uint64(0)))
        self._written[key] = hash(value)

    def put_all(self, keys: Sequence[bytes], values: Sequence[bytes]) -> bool:
        """In order, and each atomically. Returns False if the kernel stopped at one that it refuses."""
        all_keys, all_values, count = b"".join(keys), b"".join(values), len(keys)
        if (len(all_keys), len(all_values)) != (count * self.shape.key_size, count * self.shape.value_size):
            return False
        self._written.update(zip(keys, map(hash, values), strict=True))
        return not _library().bpf_map_update_batch(
            self.descriptor, all_keys, all_values, byref(c_uint32(count)), None
        )

    def delete(self, key: bytes) -> None:
        _library().bpf_map_delete_elem(self.descriptor, key)
        self._written.pop(key, None)

    def delete_all(self, keys: Sequence[bytes]) -> None:
        """The kernel stops at a key that it lacks, so then they go one by one."""
        packed, count = b"".join(keys), c_uint32(len(keys))
        whole = len(packed) == len(keys) * self.shape.key_size
        batched = whole and not _library().bpf_map_delete_batch(self.descriptor, packed, byref(count), None)
        for key in keys:
            if batched:
                self._written.pop(key, None)
            else:
                self.delete(key)

    def checks(self) -> Iterator[bool]:
        """All true, a portion at a time, if the map holds what this object has put and nothing else."""
        count = 0
        for portion in self.portions():
            count += len(portion)
            yield all(self._written.get(key) == hash(value) for key, value in portion)
        yield count == len(self._written)

    def keys(self) -> list[bytes]:
        keys: list[bytes] = []
        key = create_string_buffer(self.shape.key_size)
        while not _library().bpf_map_get_next_key(self.descriptor, keys[-1] if keys else None, key):
            keys.append(key.raw)
        return keys

    def portions(self) -> Iterator[list[tuple[bytes, bytes]]]:
        _, key_size, value_size, _ = self.shape
        keys, values = create_string_buffer(key_size * _PORTION), create_string_buffer(value_size * _PORTION)
        cursor = create_string_buffer(max(key_size, 8))
        start = None
        while True:
            count = c_uint32(_PORTION)
            result = _library().bpf_map_lookup_batch(
                self.descriptor, start, cursor, keys, values, byref(count), None
            )
            if result != -errno.ENOENT:
                _checked(result)
            all_keys, all_values = keys.raw, values.raw
            yield [
                (
                    all_keys[n * key_size : (n + 1) * key_size],
                    all_values[n * value_size : (n + 1) * value_size],
                )
                for n in range(count.value)
            ]
            if result:
                return
            start = cursor

    def close(self) -> None:
        os.close(self.descriptor)


def program_id(descriptor: int) -> int:
    return int(_PROGRAM_INFO.unpack(_info(descriptor, bytes(_PROGRAM_INFO.size)))[0])


def maps_of(program: int) -> list[Map]:
    """The maps of a program that is in the kernel, by its id. Needs CAP_SYS_ADMIN."""
    descriptor = _checked(_library().bpf_prog_get_fd_by_id(program))
    try:
        ids = (c_uint32 * _MOST_MAPS)()
        _info(descriptor, _PROGRAM_INFO.pack(0, _MOST_MAPS, ctypes.addressof(ids)))
        return [Map(_checked(_library().bpf_map_get_fd_by_id(map_id))) for map_id in ids if map_id]
    finally:
        os.close(descriptor)


class Loaded(NamedTuple):
    programs: list[int]
    maps: list[Map]
    reused: bool


def load(
    path: str, program_names: Sequence[str], existing: Mapping[str, Map], borrowed: Sequence[Map] = ()
) -> Loaded:
    """Load an object file, on the `existing` maps if they are all just as it declares them.

    The `borrowed` maps belong to another object, and are used in any case.
    """
    library = _library()
    handle = c_void_p(library.bpf_object__open_file(os.fsencode(path), None))
    if not handle:
        raise OSError(ctypes.get_errno(), f"cannot read {path}")
    try:
        declared: dict[str, c_void_p] = {}
        cursor = c_void_p()
        while cursor := c_void_p(library.bpf_object__next_map(handle, cursor)):
            declared[library.bpf_map__name(cursor).decode()] = cursor
        for lent in borrowed:
            if one := declared.pop(lent.name, None):
                _checked(library.bpf_map__reuse_fd(one, lent.descriptor))
        reused = all(
            name in existing and existing[name].shape == _shape(one) for name, one in declared.items()
        )
        if reused:
            for name, one in declared.items():
                _checked(library.bpf_map__reuse_fd(one, existing[name].descriptor))
        _checked(library.bpf_object__load(handle))
        maps = [Map(os.dup(library.bpf_map__fd(one))) for one in declared.values()]
        programs = []
        for name in program_names:
            program = c_void_p(library.bpf_object__find_program_by_name(handle, name.encode()))
            programs.append(os.dup(_checked(library.bpf_program__fd(program))))
            # Whichever program the next process finds attached then leads it to every map.
            for loaded in maps:
                _checked(library.bpf_prog_bind_map(programs[-1], loaded.descriptor, None))
        return Loaded(programs, maps, reused)
    finally:
        library.bpf_object__close(handle)


def _shape(declared: c_void_p) -> Shape:
    fields = ("type", "key_size", "value_size", "max_entries")
    return Shape(*(getattr(_library(), "bpf_map__" + field)(declared) for field in fields))
