"""How a group's buckets are dealt."""

from random import Random

import pytest

from bestqosd.forwarding.shared.buckets import buckets
from bestqosd.protocol.fib import MAX_MEMBERS, Member, NextHop, shares


def random_group(seed):
    random = Random(seed)
    return tuple(
        Member(NextHop(number, f"fe80::{random.getrandbits(16):x}", b""), (16,), random.choice((1, 2, 4)))
        for number in range(random.randint(2, MAX_MEMBERS))
    )


def test_shares_follow_the_weights():
    errors = [
        abs(buckets(group, 256).count(position) / 256 - share)
        for group in map(random_group, range(200))
        for position, share in enumerate(shares(group))
    ]
    assert max(errors) < 0.07 and sum(errors) / len(errors) < 0.015


@pytest.mark.parametrize("count", [32, 256])
def test_only_a_leaving_members_buckets_move_whatever_the_order_and_the_labels(count):
    for group in map(random_group, range(50)):
        rest = tuple(member._replace(labels=(99,)) for member in group[:0:-1])
        for old, new in zip(buckets(group, count), buckets(rest, count), strict=True):
            assert old == 0 or group[old].via == rest[new].via
