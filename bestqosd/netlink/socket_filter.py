"""Classic BPF programs that drop netlink notifications before they are queued, let alone decoded."""

import ctypes
import socket
import struct
from collections.abc import Sequence

_SO_ATTACH_FILTER = 26
_LOAD = {1: 0x30, 2: 0x28}
_JUMP_IF_EQUAL, _RETURN = 0x15, 0x06
_INSTRUCTION = struct.Struct("=HBBI")
_HIGH_HALF = struct.pack("=I", 0xFFFF0000).index(b"\xff")
_FIELDS = {
    "kind": (4, "=H"),
    "sender_block": (12 + _HIGH_HALF, "=H"),  # the upper 16 bits of the requester's netlink address
    "family": (16, "B"),
    "table": (20, "B"),
    "protocol": (21, "B"),
}
"""The offset and format of each field. The last two are those of a route."""


def accept(**fields: int) -> bytes:
    """A rule for the messages whose fields have these values."""
    return _rule(fields, 0xFFFFFFFF)


def drop(**fields: int) -> bytes:
    return _rule(fields, 0)


def _rule(fields: dict[str, int], bytes_to_keep: int) -> bytes:
    code = b""
    for done, (name, value) in enumerate(fields.items(), 1):
        offset, form = _FIELDS[name]
        packed, to_next_rule = struct.pack(form, value), 2 * (len(fields) - done) + 1
        code += _INSTRUCTION.pack(_LOAD[len(packed)], 0, 0, offset)
        code += _INSTRUCTION.pack(_JUMP_IF_EQUAL, 0, to_next_rule, int.from_bytes(packed, "big"))
    return code + _INSTRUCTION.pack(_RETURN, 0, 0, bytes_to_keep)


def attach(sock: socket.socket, rules: Sequence[bytes]) -> None:
    """The first rule that matches decides. With none, the message is dropped."""
    code = b"".join(rules) + drop()
    buffer = ctypes.create_string_buffer(code)
    header = struct.pack("HP", len(code) // _INSTRUCTION.size, ctypes.addressof(buffer))
    sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, header)
