"""From a rule's text to its tree. Nothing in a rule is ever run as Python."""

import ipaddress
import re
from typing import NamedTuple, NoReturn

from bestqosd.classifier.language import fields
from bestqosd.classifier.language.rules import (
    Addresses,
    And,
    HeaderTest,
    Node,
    Not,
    Numbers,
    Or,
    Rule,
    ScapyTest,
    Value,
    tests_of,
)
from bestqosd.errors import BestqosError

MAX_CHARACTERS = 65_536
MAX_TESTS = 60
MAX_DEPTH = 32

_TOKEN = re.compile(
    r"""(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | (?P<word>(?:[\w:/-]|\.(?!\.))+)
      | (?P<sign>==|!=|<=|>=|&&|\|\||\.\.|[<>!(){}\[\],])""",
    re.VERBOSE | re.DOTALL | re.ASCII,
)
_SPACE = re.compile(r"\s*")
_NAME = re.compile(r"([A-Za-z_]\w{0,63})(?:\.(\w{1,64}))?")
_NUMBER = re.compile(r"0[xX][0-9a-fA-F]{1,32}|[0-9]{1,39}")
_ESCAPE = re.compile(r"\\(x[0-9a-fA-F]{2}|.)", re.DOTALL)
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t", "\\": "\\", '"': '"', "'": "'"}
_SPELLINGS = {"&&": "and", "||": "or", "!": "not"}
_KEYWORDS = {"and", "or", "not", "in", *fields.TEXT_OPERATORS}
_CLOSERS = {"{": "}", "[": "]", "(": ")"}


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def parse_rule(text: str) -> Rule:
    """Parse a rule and check its header fields. `check_rule` checks the names that only Scapy knows."""
    if len(text) > MAX_CHARACTERS:
        raise BestqosError(f"a rule may have {MAX_CHARACTERS} characters, and this one has {len(text)}")
    if not text.strip():
        raise BestqosError("the rule is empty")
    root = _Parser(_tokens(text)).rule()
    count = sum(1 for _ in tests_of(root))
    if count > MAX_TESTS:
        raise BestqosError(
            f"a rule may have {MAX_TESTS} tests, not {count}; list values in a set: in {{1, 2}}"
        )
    return Rule(text, root)


def _tokens(text: str) -> list[_Token]:
    tokens = []
    position = 0
    while (space := _SPACE.match(text, position)) and (position := space.end()) < len(text):
        match = _TOKEN.match(text, position)
        if not match:
            char = text[position]
            if char in "\"'":
                raise BestqosError(f"the quote at character {position + 1} is never closed")
            hint = "; compare with ==" if char == "=" else "; text goes in straight quotes"
            raise BestqosError(f"unexpected {char!r} at character {position + 1}{hint}")
        kind, word = match.lastgroup or "", match.group()
        if kind == "sign" or word.lower() in _KEYWORDS:
            kind, word = "sign", _SPELLINGS.get(word, word.lower())
        tokens.append(_Token(kind, word, position))
        position = match.end()
    return [*tokens, _Token("end", "", position)]


class _Parser:
    def __init__(self, tokens: list[_Token]) -> None:
        self._tokens = tokens[::-1]

    def rule(self) -> Node:
        node = self._disjunction(0)
        if self._tokens[-1].kind != "end":
            self._expected("'and', 'or' or the end of the rule")
        return node

    def _take(self, *signs: str) -> str | None:
        token = self._tokens[-1]
        return self._tokens.pop().text if token.kind == "sign" and token.text in signs else None

    def _expected(self, what: str) -> NoReturn:
        token = self._tokens[-1]
        if token.kind == "end":
            raise BestqosError(f"expected {what}, but the rule ends")
        hint = fields.suggestion(token.text[:40], _KEYWORDS) if token.kind == "word" else ""
        raise BestqosError(
            f"expected {what} at character {token.position + 1}, not {token.text[:40]!r}{hint}"
        )

    def _disjunction(self, depth: int) -> Node:
        operands = [self._conjunction(depth)]
        while self._take("or"):
            operands.append(self._conjunction(depth))
        return operands[0] if len(operands) == 1 else Or(tuple(operands))

    def _conjunction(self, depth: int) -> Node:
        operands = [self._operand(depth)]
        while self._take("and"):
            operands.append(self._operand(depth))
        return operands[0] if len(operands) == 1 else And(tuple(operands))

    def _operand(self, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise BestqosError(f"the rule nests more than {MAX_DEPTH} deep")
        if self._take("not"):
            return Not(self._operand(depth + 1))
        if self._take("("):
            node = self._disjunction(depth + 1)
            if not self._take(")"):
                self._expected("')'")
            return node
        return self._test()

    def _test(self) -> Node:
        token = self._tokens[-1]
        name = _NAME.fullmatch(token.text) if token.kind == "word" else None
        if not name:
            self._expected("a layer or field, such as UDP or UDP.dport")
        self._tokens.pop()
        layer, field = name.groups()
        if field is None:
            if self._take("==", "!=", "in", *fields.ORDERINGS, *fields.TEXT_OPERATORS):
                hint = fields.suggestion(f"IP.{layer}", fields.FIELDS)
                raise BestqosError(f"{layer} names no field; compare Layer.field{hint}")
            return HeaderTest((fields.LAYERS[layer],)) if layer in fields.LAYERS else ScapyTest(layer)
        operator, values = self._comparison(token.text)
        if token.text in fields.FIELDS:
            return fields.header_test(token.text, operator, values)
        return ScapyTest(layer, field, operator, values)

    def _comparison(self, name: str) -> tuple[str, tuple[Value, ...]]:
        sign = self._take("==", "!=", "in", "not", *fields.ORDERINGS, *fields.TEXT_OPERATORS)
        if not sign:
            self._expected(f"a comparison after {name} (==, !=, <, >, in, contains)")
        if sign == "not" and not self._take("in"):
            self._expected("'in'")
        operator = {"==": "in", "!=": "not in", "not": "not in"}.get(sign, sign)
        opener = self._take(*_CLOSERS) if sign not in fields.ORDERINGS else None
        as_text = sign in fields.TEXT_OPERATORS and name not in fields.FIELDS
        values = [self._value(as_text)]
        while opener and not self._take(_CLOSERS[opener]):
            if not self._take(","):
                self._expected(f"',' or '{_CLOSERS[opener]}'")
            if self._take(_CLOSERS[opener]):
                break
            values.append(self._value(as_text))
        return operator, tuple(values)

    def _value(self, as_text: bool) -> Value:
        first = self._single(as_text)
        if as_text or not self._take(".."):
            return first
        last = self._single(False)
        if isinstance(first, str) and isinstance(last, str):
            return f"{first}..{last}"
        if isinstance(first, str) or isinstance(last, str) or type(first.first) is not type(last.last):
            raise BestqosError("the two ends of a range must be of one kind")
        if int(first.first) > int(last.last):
            raise BestqosError(f"the range {first.first}..{last.last} runs backwards")
        if isinstance(first, Addresses) and isinstance(last, Addresses):
            return Addresses(first.first, last.last)
        return Numbers(int(first.first), int(last.last))

    def _single(self, as_text: bool) -> Value:
        if self._tokens[-1].kind not in ("word", "text"):
            self._expected("a value")
        kind, word, _ = self._tokens.pop()
        if kind == "text":
            word = _ESCAPE.sub(_unescape, word[1:-1])
        if as_text:
            return word
        if kind == "word" and (number := read_number(word)) is not None:
            return Numbers(number, number)
        if kind == "word" and re.fullmatch(r"[0-9]+-[0-9]+", word):
            raise BestqosError(f"write the range {word[:40]} as {word[:40].replace('-', '..')}")
        return _addresses(word) or word


def read_number(word: str) -> int | None:
    return int(word, 16 if word[:2].lower() == "0x" else 10) if _NUMBER.fullmatch(word) else None


def _unescape(match: re.Match[str]) -> str:
    code = match.group(1)
    if len(code) == 3:
        return bytes.fromhex(code[1:]).decode("utf-8", "surrogateescape")
    if code not in _ESCAPED:
        raise BestqosError(f"unknown escape {match.group()!r} in a text; write a backslash as two")
    return _ESCAPED[code]


def _addresses(word: str) -> Addresses | None:
    if "%" in word:
        return None
    try:
        interface = ipaddress.ip_interface(word)
    except ValueError:
        return None
    network = interface.network
    if interface.ip != network.network_address:
        raise BestqosError(f"{word} has host bits set; write {network} or {interface.ip}")
    return Addresses(network.network_address, network.broadcast_address)
