"""Classic BPF programs that drop netlink notifications before they are queued, let alone decoded."""

import ctypes
import socket
import struct
from collections.abc import Sequence
from typing import NamedTuple

_SO_ATTACH_FILTER = 26
_LOAD = {1: 0x30, 2: 0x28, 4: 0x20}
_JUMP_IF_EQUAL, _RETURN = 0x15, 0x06
_INSTRUCTION = struct.Struct("=HBBI")

Match = tuple[int, bytes]
"""These 1, 2 or 4 bytes stand at this offset."""


class Rule(NamedTuple):
    accept: bool
    matches: Sequence[Match]


Program = Sequence[Rule]
"""The first rule whose matches all hold decides. With none, the message is dropped."""


def of_type(kind: int) -> Match:
    return 4, struct.pack("=H", kind)


def from_ports(ports: range) -> Match:
    """The message answers a request from one of an aligned block of 65,536 port ids."""
    high_half = struct.pack("=I", 0xFFFF0000).index(b"\xff")
    return 12 + high_half, struct.pack("=H", ports.start >> 16)


def route_family(family: int) -> Match:
    return 16, bytes([family])


def route_table(table: int) -> Match:
    return 20, bytes([table])


def route_protocol(protocol: int) -> Match:
    return 21, bytes([protocol])


def attach(sock: socket.socket, program: Program) -> None:
    code = b""
    for rule in program:
        for done, (offset, value) in enumerate(rule.matches, 1):
            to_next_rule = 2 * (len(rule.matches) - done) + 1
            code += _INSTRUCTION.pack(_LOAD[len(value)], 0, 0, offset)
            code += _INSTRUCTION.pack(_JUMP_IF_EQUAL, 0, to_next_rule, int.from_bytes(value, "big"))
        code += _INSTRUCTION.pack(_RETURN, 0, 0, 0xFFFFFFFF if rule.accept else 0)
    code += _INSTRUCTION.pack(_RETURN, 0, 0, 0)
    buffer = ctypes.create_string_buffer(code)
    header = struct.pack("HP", len(code) // _INSTRUCTION.size, ctypes.addressof(buffer))
    sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, header)
