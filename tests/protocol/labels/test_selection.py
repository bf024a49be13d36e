"""The best on offer, against a version that compares every offer with every other."""

from dataclasses import dataclass
from functools import reduce
from operator import or_
from random import Random

import pytest

from bestqosd.protocol.labels.offers import selection
from bestqosd.routing.choice import Requirement
from bestqosd.routing.weights import Metric, Weight, badness, covers

ALL = 0b111


@dataclass(eq=False)
class Offered:
    weight: Weight
    admits: int
    rank: int

    @property
    def unrestricted(self):
        return self.admits == ALL


def plain_shares(offers, metrics):
    result = {}
    for offer in sorted(offers, key=lambda one: [badness(one.weight, metric) for metric in metrics]):
        taken = reduce(or_, (one.admits for one in result if covers(one.weight, offer.weight, metrics)), 0)
        if offer.admits & ~taken:
            result[offer] = offer.admits & ~taken
    return result


def plain_approximate(matched, unbacked, offers, current, metrics, fill):
    offers = sorted(offers, key=lambda one: (one not in matched, one not in current, one.rank))
    chosen = dict(matched)
    for metric in metrics:
        missing = reduce(or_, (traffic for _, traffic in unbacked))
        for offer in sorted(offers, key=lambda one: [badness(one.weight, m) for m in (metric, *metrics)]):
            if offer.admits & missing:
                chosen[offer], missing = None, missing & ~offer.admits
    for point, traffic in unbacked if fill else ():
        spare = [one for one in plain_shares(offers, metrics) if one.admits & traffic and one not in chosen]
        if spare and len(chosen) < len(matched) + len(unbacked):
            goal = Requirement(tuple(zip(sorted(metrics), point, strict=True)))
            chosen[min(spare, key=lambda one: (one not in current, goal.order(one.weight)))] = None
    return list(plain_shares(chosen, metrics))


@pytest.mark.parametrize("seed", range(4))
def test_leaving_out_the_beaten_offers_changes_no_choice(seed):
    random = Random(seed)
    for _ in range(150):
        metrics = tuple(random.sample(list(Metric), random.randint(1, 4)))
        values, kinds = range(random.choice((2, 5, 30))), random.choice(([ALL], [ALL, 1, 3, 6], [1, 3, 6]))
        offers = [
            Offered(Weight(*random.choices(values, k=5)), random.choice(kinds), random.randrange(3))
            for _ in range(random.randint(4, 30))
        ]
        unbeaten = [
            one
            for one in offers
            if not any(
                covers(rival.weight, one.weight, metrics) and not covers(one.weight, rival.weight, metrics)
                for rival in offers
                if rival.unrestricted
            )
        ]
        matched = dict.fromkeys(random.sample(offers, random.randint(0, 3)))
        unbacked = [
            (tuple(random.choices(values, k=len(metrics))), random.choice(kinds))
            for _ in range(random.randint(1, 8))
        ]
        rest = random.sample(offers, 4), metrics, random.random() < 0.8
        expected = plain_approximate(matched, unbacked, offers, *rest)
        assert list(selection.approximate(matched, unbacked, unbeaten, *rest)) == expected
        assert selection.shares(offers, metrics) == plain_shares(offers, metrics)
