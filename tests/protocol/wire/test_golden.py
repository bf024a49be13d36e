"""The golden packets, against the router's codec and against plain msgpack and hmac."""

import hmac
import json
from ipaddress import IPv6Address

import msgpack
import msgspec
import pytest

from bestqosd.protocol import wire
from bestqosd.protocol.adjacency.stream import Receiver, Sender
from bestqosd.protocol.wire import messages
from bestqosd.protocol.wire.messages import Packet, Update
from tests.protocol.updates import spelled_out
from tests.protocol.wire.golden import KEYS, PACKETS, REFUSED, entry, specified

STRUCTS = {
    name: kind
    for name, kind in vars(messages).items()
    if isinstance(kind, type) and issubclass(kind, msgspec.Struct) and kind.__struct_fields__
    if kind is not messages.Incoming
}


def each(cases):
    return pytest.mark.parametrize("case", cases, ids=[case["name"] for case in cases])


def unsealed(case):
    keys = {number: KEYS[number] for number in case["key_ids"]}
    return wire.unseal(bytes.fromhex(case["hex"]), case["source"], keys)


def received():
    """Each golden packet, decoded, with the updates that it completes."""
    receiver = Receiver()
    for case in PACKETS:
        packet = unsealed(case)
        yield (
            case,
            packet,
            list(map(spelled_out, receiver.read(packet.seq, packet.data))) if packet.seq else [],
        )


def plain(value):
    return msgpack.unpackb(msgspec.msgpack.encode(value))


def structs_in(value):
    if isinstance(value, msgspec.Struct):
        yield value
        value = msgspec.structs.astuple(value)
    for item in value if isinstance(value, list | tuple) else ():
        yield from structs_in(item)


def ignored(written, understood):
    """How many keys and items `understood` lacks. It must agree on all the rest."""
    if isinstance(written, dict):
        return (
            len(written) - len(understood) + sum(ignored(written[key], understood[key]) for key in understood)
        )
    if isinstance(written, list):
        pairs = zip(written[: len(understood)], understood, strict=True)
        return len(written) - len(understood) + sum(ignored(*pair) for pair in pairs)
    assert written == understood
    return 0


@each(PACKETS)
def test_plain_libraries_read_a_packet_as_the_specification_says(case):
    data = bytes.fromhex(case["hex"])
    body = data[2 + 33 * data[1] :]
    source = case["source"] if ":" in case["source"] else f"::ffff:{case['source']}"
    signed = b"\x01" + IPv6Address(source).packed + body
    signatures = [
        bytes([number]) + hmac.new(KEYS[number], signed, "sha256").digest() for number in case["key_ids"]
    ]
    assert data == bytes([1, len(signatures)]) + b"".join(signatures) + body
    assert msgpack.unpackb(body) == case["body"]


def test_plain_msgpack_reads_the_stream():
    unpacker = msgpack.Unpacker()
    for case in PACKETS:
        unpacker.feed(case["body"].get("data", b""))
        assert list(unpacker) == case.get("updates", [])


@each([case for case in PACKETS if not case.get("extended")])
def test_a_packet_is_read_and_written_byte_for_byte(case):
    packet, keys = msgspec.convert(case["body"], Packet), {number: KEYS[number] for number in case["key_ids"]}
    assert unsealed(case) == packet
    assert wire.seal(packet, case["source"], keys).hex() == case["hex"]
    for number, key in keys.items():
        assert wire.unseal(bytes.fromhex(case["hex"]), case["source"], {number: key}) == packet


def test_the_stream_is_read_and_written_byte_for_byte():
    sender, stream = Sender(), b""
    for case, packet, updates in received():
        assert updates == msgspec.convert(case.get("updates", []), list[Update])
        if not case.get("extended"):
            stream += packet.data
            for update in updates:
                sender.write(update)
    assert b"".join(data for _, data, _ in sender.segments(0)) == stream


def test_unknown_fields_and_extra_items_are_ignored():
    counts = [
        ignored([case["body"], case.get("updates", [])], plain([packet, updates]))
        for case, packet, updates in received()
        if case.get("extended")
    ]
    assert counts == [3, 9]


@each(REFUSED)
def test_a_faulty_packet_is_refused_for_the_stated_reason(case):
    with pytest.raises(wire.Dropped, match=f"^{case['reason']}$"):
        wire.unseal(bytes.fromhex(case["hex"]), case["source"], KEYS)


def test_every_field_of_every_message_has_a_value_in_some_packet():
    found = structs_in(
        [(packet, updates) for case, packet, updates in received() if not case.get("extended")]
    )
    covered = {
        (type(one).__name__, field) for one in found for field in one.__struct_fields__ if getattr(one, field)
    }
    assert covered == {(name, field) for name, kind in STRUCTS.items() for field in kind.__struct_fields__}


def test_the_specification_lists_every_field_in_its_order():
    assert specified() == {
        name: (kind.__struct_config__.array_like, list(kind.__struct_fields__))
        for name, kind in STRUCTS.items()
    }


def test_a_new_entry_is_made_as_the_released_ones_were():
    (case,) = (one for one in PACKETS if one["name"] == "greeting")
    body = json.dumps(case["body"], default=lambda value: {"$bin": value.hex()})
    assert entry("greeting", body) | {"body": case["body"]} == case
