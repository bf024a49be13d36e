"""The golden packets of proto/, and the layout of records as its specification gives it.

To print an entry for a new packet: python -m tests.protocol.wire.golden NAME BODY, with the body as JSON.
"""

import hmac
import json
import re
import sys
from ipaddress import IPv6Address

import msgpack

from tests.support.machine import ROOT


def _binary(value):
    return bytes.fromhex(value["$bin"]) if "$bin" in value else value


_FILE = json.loads((ROOT / "proto/golden/packets.json").read_bytes(), object_hook=_binary)
KEYS = {int(number): key.encode() for number, key in _FILE["keys"].items()}
PACKETS, REFUSED = _FILE["packets"], _FILE["refused"]


def specified():
    """{record: (whether it is an array, its fields in order)}"""
    text = (ROOT / "proto/README.md").read_text(encoding="utf-8")
    tables = re.findall(r"^\| (\w+) \((map|array)\) \|.*\n((?:\|.*\n)+)", text, re.MULTILINE)
    return {
        name: (
            shape == "array",
            re.findall(r"`(\w+)`", " ".join(re.findall(r"^\|(.*?)\|", rows, re.MULTILINE))),
        )
        for name, shape, rows in tables
    }


def entry(name, body):
    """Signed with key 1, by plain msgpack and hmac, so that the router's codec is tested against it."""
    packed = msgpack.packb(json.loads(body, object_hook=_binary))
    signature = hmac.digest(KEYS[1], b"\1" + IPv6Address("fe80::1").packed + packed, "sha256")
    ends = {"source": "fe80::1", "destination": "fe80::2", "key_ids": [1]}
    return {"name": name, **ends, "body": json.loads(body), "hex": (b"\1\1\1" + signature + packed).hex()}


if __name__ == "__main__":
    fields = (f"      {json.dumps(key)}: {json.dumps(value)}" for key, value in entry(*sys.argv[1:]).items())
    print("    {", ",\n".join(fields), "    }", sep="\n")
