"""Link policies as text: `not guest and (finance -> encrypted)`.

From tightest to loosest the operators are not, and, or, ->; the last groups to the right. Words may
be in any letter case. An expression is evaluated as it is parsed, straight into a policy's bits.
"""

import difflib
import re
from collections.abc import Mapping
from functools import lru_cache

from bestqosd.errors import BestqosError
from bestqosd.routing.traffic import EVERYTHING, MAX_TAGS, tagged
from bestqosd.units import quoted

MAX_LENGTH = 16_384
MAX_NESTING = 32
KEYWORDS = frozenset({"not", "and", "or", "true", "false"})

# A hyphen belongs to a name unless it starts an arrow.
_NAME = re.compile(r"\w(?:[\w.]|-(?!>))*")
_TOKEN = re.compile(rf"->|{_NAME.pattern}|\S")
_UNNAMED = re.compile(rf"tag0*([0-{MAX_TAGS - 1}])")
_SPELLED_OUT = {"!": "not", "~": "not", "&": "and", ",": "and' or 'or", "|": "or", "=": "->", "→": "->"}
_TAGGED = tuple(tagged(tag_id) for tag_id in range(MAX_TAGS))

_Term = tuple[tuple[int, bool], ...]
"""Tag ids, each with whether it is present, that must all hold."""


def is_tag_name(name: str) -> bool:
    """Whether an expression can refer to a tag of this name."""
    return _NAME.fullmatch(name) is not None and name.lower() not in KEYWORDS


def tag_names(text: str) -> list[str]:
    """The tags that an expression mentions, each once, in order of appearance."""
    return list(dict.fromkeys(token for token in _tokens(text) if is_tag_name(token)))


def tag_id(name: str, tags: Mapping[str, int]) -> int:
    """The id of a tag, given by its name in any letter case or as tag<N>."""
    if name in tags:
        return tags[name]
    alike = [number for known, number in tags.items() if known.casefold() == name.casefold()]
    if len(alike) == 1:
        return alike[0]
    if unnamed := _UNNAMED.fullmatch(name):
        return int(unnamed[1])
    if close := difflib.get_close_matches(name[:80], tags, n=1):
        hint = f"did you mean {quoted(close[0])}?"
    else:
        hint = f"the tags are {', '.join(tags)}" if tags else "no tags are defined"
    raise BestqosError(f"unknown tag {quoted(name)}; {hint}")


def parse_policy(text: str, tags: Mapping[str, int]) -> int:
    """The traffic that an expression admits, given each tag's id."""
    parser = _Parser(text, tags)
    policy = parser.implication(0)
    parser.expect("", "'and', 'or' or '->'")
    return policy


def _tokens(text: str) -> list[str]:
    if len(text) > MAX_LENGTH:
        raise BestqosError(f"an expression may have at most {MAX_LENGTH} characters, not {len(text)}")
    return _TOKEN.findall(text)


class _Parser:
    """Only parentheses recurse, so their depth bounds the stack."""

    def __init__(self, text: str, tags: Mapping[str, int]) -> None:
        self._text = text
        self._tags = tags
        self._ahead = ["", *reversed(_tokens(text))]

    def implication(self, depth: int) -> int:
        excused = 0
        policy = self._disjunction(depth)
        while self._accept("->"):
            excused |= EVERYTHING ^ policy
            policy = self._disjunction(depth)
        return excused | policy

    def expect(self, token: str, wanted: str) -> None:
        if not self._accept(token):
            raise self._unexpected(wanted)

    def _disjunction(self, depth: int) -> int:
        policy = self._conjunction(depth)
        while self._accept("or"):
            policy |= self._conjunction(depth)
        return policy

    def _conjunction(self, depth: int) -> int:
        policy = self._negation(depth)
        while self._accept("and"):
            policy &= self._negation(depth)
        return policy

    def _negation(self, depth: int) -> int:
        flip = 0
        while self._accept("not"):
            flip ^= EVERYTHING
        return flip ^ self._operand(depth)

    def _operand(self, depth: int) -> int:
        if self._accept("("):
            if depth == MAX_NESTING:
                raise BestqosError(f"{quoted(self._text)} nests parentheses more than {MAX_NESTING} deep")
            policy = self.implication(depth + 1)
            self.expect(")", "')'")
            return policy
        if self._accept("true"):
            return EVERYTHING
        if self._accept("false"):
            return 0
        if not is_tag_name(self._ahead[-1]):
            raise self._unexpected("a tag")
        return _TAGGED[tag_id(self._ahead.pop(), self._tags)]

    def _accept(self, token: str) -> bool:
        if self._ahead[-1].lower() != token:
            return False
        self._ahead.pop()
        return True

    def _unexpected(self, wanted: str) -> BestqosError:
        token = self._ahead[-1]
        found = f"instead of {quoted(token)}" if token else "at the end"
        hint = f"; write '{_SPELLED_OUT[token]}'" if token in _SPELLED_OUT else ""
        return BestqosError(f"{quoted(self._text)}: expected {wanted} {found}{hint}")


def describe_policy(policy: int, tags: Mapping[str, int]) -> str:
    """A short expression that parses back to `policy`. A tag without a name is written tag<N>."""
    return _describe(policy & EVERYTHING, tuple(tags.items()))


@lru_cache(maxsize=1024)
def _describe(policy: int, tags: tuple[tuple[str, int], ...]) -> str:
    if policy in (0, EVERYTHING):
        return "true" if policy else "false"
    names = {number: name for name, number in tags}
    taken = {name.casefold() for name, _ in tags}
    for number in range(MAX_TAGS):
        # An operator may have called another tag "tag1"; "tag01" then still means id 1.
        spellings = ("tag" + "0" * zeros + str(number) for zeros in range(MAX_TAGS + 1))
        names.setdefault(number, next(name for name in spellings if name not in taken))

    def spell(terms: list[_Term], inner: str, outer: str, negate: bool) -> str:
        parts = []
        for term in sorted(terms, key=lambda term: (len(term), term)):
            words = inner.join(("not " if present == negate else "") + names[tag] for tag, present in term)
            parts.append(f"({words})" if len(term) > 1 and len(terms) > 1 else words)
        return outer.join(parts)

    refused = EVERYTHING ^ policy
    any_of = spell(_cover(policy, policy, 0)[0], " and ", " or ", negate=False)
    all_of = spell(_cover(refused, refused, 0)[0], " or ", " and ", negate=True)
    return min(any_of, all_of, key=len)


def _cover(needed: int, allowed: int, tag: int) -> tuple[list[_Term], int]:
    """Terms, none redundant, whose union lies between `needed` and `allowed`, and that union.

    This is the Minato-Morreale recursion: cover what needs the tag absent, then what needs it
    present, then the rest without mentioning it.
    """
    if not needed:
        return [], 0
    if allowed == EVERYTHING:
        return [()], EVERYTHING
    needed_off, needed_on = _cofactors(needed, tag)
    allowed_off, allowed_on = _cofactors(allowed, tag)
    terms_off, off = _cover(needed_off & ~allowed_on, allowed_off, tag + 1)
    terms_on, on = _cover(needed_on & ~allowed_off, allowed_on, tag + 1)
    terms, either = _cover(needed_off & ~off | needed_on & ~on, allowed_off & allowed_on, tag + 1)
    terms += [((tag, False), *term) for term in terms_off] + [((tag, True), *term) for term in terms_on]
    return terms, either | off & ~_TAGGED[tag] | on & _TAGGED[tag]


def _cofactors(policy: int, tag: int) -> tuple[int, int]:
    """What the policy would be if the tag were always absent, and if it were always present."""
    off, on = policy & ~_TAGGED[tag], policy & _TAGGED[tag]
    return off | off << (1 << tag), on | on >> (1 << tag)
