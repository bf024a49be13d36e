import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bestqosd.errors import BestqosError
from bestqosd.routing.expression import describe_policy, parse_policy, tag_names
from bestqosd.routing.traffic import EVERYTHING, tagged

TAGS = {"guest": 0, "finance": 1, "top-secret": 5}


def truth_table(admits):
    return sum(1 << n for n in range(256) if admits(n & 1, n >> 1 & 1, n >> 5 & 1))


@pytest.mark.parametrize(
    ("text", "admits"),
    [
        ("true", lambda g, f, s: True),
        ("FALSE", lambda g, f, s: False),
        ("not not Guest", lambda g, f, s: g),
        ("not guest and finance or top-secret", lambda g, f, s: (not g and f) or s),
        ("guest or finance and top-secret", lambda g, f, s: g or (f and s)),
        ("not guest and (finance->top-secret)", lambda g, f, s: not g and (not f or s)),
        ("guest -> finance -> top-secret", lambda g, f, s: not g or not f or s),
        ("(guest -> finance) -> top-secret", lambda g, f, s: (g and not f) or s),
        ("guest or finance -> tag5", lambda g, f, s: not (g or f) or s),
    ],
)
def test_operators_bind_as_in_logic(text, admits):
    assert parse_policy(text, TAGS) == truth_table(admits)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "expected a tag at the end"),
        ("not gust", "did you mean 'guest'"),
        ("guest finance", "instead of 'finance'"),
        ("!guest", "write 'not'"),
        ("(guest", r"expected '\)'"),
        ("(" * 33 + "guest" + ")" * 33, "more than 32 deep"),
        ("guest or " * 2000, "at most 16384 characters"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_expression_names_its_cause(text, cause):
    with pytest.raises(BestqosError, match=cause):
        parse_policy(text, TAGS)


def test_long_chains_need_no_stack():
    assert parse_policy("not " * 4000 + "guest", TAGS) == tagged(0)
    assert parse_policy("guest -> " * 1500 + "guest", TAGS) == EVERYTHING


def test_tag_names_are_listed_once_in_order():
    assert tag_names("not b-1 and (a->b-1) or TRUE") == ["b-1", "a"]


@pytest.mark.parametrize(
    "text", ["true", "false", "not guest", "guest and tag3", "not guest and (not finance or top-secret)"]
)
def test_a_short_expression_is_described_as_itself(text):
    assert describe_policy(parse_policy(text, TAGS), TAGS) == text


def test_every_description_parses_back():
    generator = random.Random(1)
    parity = sum(1 << n for n in range(256) if n.bit_count() % 2)
    for policy in [parity, *(generator.getrandbits(256) for _ in range(40))]:
        assert parse_policy(describe_policy(policy, TAGS), TAGS) == policy


def test_a_tag_named_like_an_unnamed_one_does_not_confuse_descriptions():
    tags = {"tag1": 0}
    assert parse_policy(describe_policy(tagged(1), tags), tags) == tagged(1)


WORDS = st.sampled_from([*TAGS, "not", "and", "or", "->", "(", ")", "true", "-", ">", "tag9", " "])


@given(st.lists(WORDS | st.text(max_size=2), max_size=10))
def test_any_text_gives_a_policy_or_a_message(words):
    try:
        assert 0 <= parse_policy(" ".join(words), TAGS) <= EVERYTHING
    except BestqosError as error:
        assert "expected" in str(error) or "unknown tag" in str(error)
