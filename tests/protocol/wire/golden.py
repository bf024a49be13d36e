"""The golden packets of proto/, and the layout of records as its specification gives it."""

import json
import re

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
