"""Answers a rule's Scapy tests on a dissected packet."""

import operator
from collections.abc import Iterator
from ipaddress import ip_address
from typing import Any

from scapy import fields as scapy_fields
from scapy.packet import Packet

from bestqosd.classifier.language.fields import ORDERINGS, TEXT_OPERATORS, checked_numbers, suggestion
from bestqosd.classifier.language.parser import read_number
from bestqosd.classifier.language.rules import Addresses, Numbers, ScapyTest, Value
from bestqosd.classifier.worker.layers import find_field, find_layer
from bestqosd.errors import BestqosError

_COMPARISONS = dict(zip(ORDERINGS, (operator.lt, operator.le, operator.gt, operator.ge), strict=True))
_HOST_FIELDS = {"servername", "servernames", "Host"}
_INTEGER_FORMATS = "bBhHiIlLqQ"


class Matcher:
    """One test, with its names looked up in Scapy. A layer, field or value that Scapy lacks raises."""

    def __init__(self, test: ScapyTest) -> None:
        self._operator = test.operator
        self._field: str | None = None
        if test.field is None:
            self.layer = find_layer(test.layer)
            return
        self.layer, field = find_field(test.layer, test.field)
        self._field = field.name
        while "fld" in getattr(type(field), "__slots__", ()):
            field = field.fld
        self._is_host = field.name in _HOST_FIELDS or type(field).__name__ == "DNSStrField"
        is_list = isinstance(field, scapy_fields.FieldListField)
        field = field.field if is_list else field
        self._values = list(test.values)
        if _holds_numbers(field):
            if is_list and test.operator == "contains":
                self._operator = "in"
            elif test.operator in TEXT_OPERATORS:
                raise BestqosError(f"{test.name} is a number, so it cannot be used with '{test.operator}'")
            self._values = [_number(test.name, field, value) for value in test.values]
        elif test.operator in ORDERINGS and not isinstance(test.values[0], Numbers):
            raise BestqosError(f"'{test.operator}' after {test.name} needs a number")

    def passes(self, layers: list[Packet]) -> bool:
        """A field may occur many times. One must match, or for `!=` there are some and none does."""
        mine = [layer for layer in layers if isinstance(layer, self.layer)]
        if self._field is None:
            return bool(mine)
        found = [leaf for layer in mine for leaf in _leaves(layer.fields.get(self._field))]
        matched = any(self._matches(leaf, value) for leaf in found for value in self._values)
        return bool(found) and not matched if self._operator == "not in" else matched

    def _matches(self, found: int | bytes, wanted: Value) -> bool:
        if isinstance(wanted, Numbers):
            if isinstance(found, bytes) and not (found.isdigit() and len(found) < 20):
                return False
            if self._operator in _COMPARISONS:
                end = wanted.first if self._operator in ("<", ">=") else wanted.last
                return bool(_COMPARISONS[self._operator](int(found), end))
            return wanted.first <= int(found) <= wanted.last
        if isinstance(found, int):  # Scapy did not declare the field numeric, so the value stayed text.
            return isinstance(wanted, str) and read_number(wanted) == found
        if isinstance(wanted, Addresses):
            try:
                address = ip_address(found.decode())
            except ValueError:
                return False
            first, last = wanted
            return address.version == first.version and int(first) <= int(address) <= int(last)
        return self._matches_text(found, wanted.encode(errors="surrogateescape"))

    def _matches_text(self, found: bytes, text: bytes) -> bool:
        if self._is_host:
            # Host names have no case, and their final dot is optional on either side.
            found, text = found.lower().removesuffix(b"."), text.lower()
            if text.endswith(b"."):
                found += b"."
        if self._operator == "contains":
            return text in found
        if self._operator == "startswith":
            return found.startswith(text)
        return found.endswith(text) if self._operator == "endswith" else found == text


def _holds_numbers(field: Any) -> bool:
    """Scapy has no flag for this, and the format alone misleads: its default is a 16-bit integer."""
    if not isinstance(field, scapy_fields.Field):
        return False
    if hasattr(field, "remain") or field.islist or isinstance(field.default, bytes | str | list):
        return False
    return hasattr(field, "size") or (len(field.fmt) == 2 and field.fmt[1] in _INTEGER_FORMATS)


def _number(name: str, field: Any, value: Value) -> Numbers:
    # Only the field types of Scapy's core can be trusted to state their width.
    is_plain = type(field).__module__ == scapy_fields.__name__
    top = (1 << (abs(getattr(field, "size", 0)) or int(field.sz * 8))) - 1 if is_plain else None
    return checked_numbers(name, _named_number(name, field, value) if isinstance(value, str) else value, top)


def _named_number(name: str, field: Any, word: str) -> Numbers:
    words = {str(text): number for text, number in (getattr(field, "s2i", None) or {}).items()}
    if isinstance(field, scapy_fields.FlagsField):
        words = {flag: 1 << bit for bit, flag in enumerate(field.names)}
    number = words.get(word, {text.lower(): number for text, number in words.items()}.get(word.lower()))
    if number is None:
        number = read_number(word)
    if not isinstance(number, int):
        kinds = "a number or a known name" if words else "a number"
        raise BestqosError(f"{name} takes {kinds}, not {word!r}{suggestion(word, words)}")
    return Numbers(number, number)


def _leaves(value: object) -> Iterator[int | bytes]:
    if isinstance(value, Packet):
        yield from _leaves(list(value.fields.values()))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _leaves(item)
    elif isinstance(value, str):
        yield value.encode(errors="replace")
    elif isinstance(value, int | bytes):
        yield value
    elif isinstance(value, scapy_fields.FlagValue):
        yield int(value)


def every_layer(value: object) -> Iterator[Packet]:
    """A packet's layers, and those inside their fields, as a DNS question is."""
    if isinstance(value, list):
        for item in value:
            yield from every_layer(item)
    while isinstance(value, Packet) and value:
        yield value
        yield from every_layer(list(value.fields.values()))
        value = value.payload
