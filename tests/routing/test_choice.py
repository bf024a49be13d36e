"""Which route a class takes."""

from random import Random

from bestqosd.routing.bestset import Route
from bestqosd.routing.choice import Requirement, choose, rivaled
from bestqosd.routing.weights import Metric, Weight


def test_a_class_takes_the_first_route_in_its_order_and_keeps_it_unless_it_is_rivaled():
    random, kept = Random(0), 0
    for _ in range(2000):
        bounds = tuple(
            (one, random.randrange(4)) for one in random.sample(list(Metric), random.randint(0, 2))
        )
        requirement = Requirement(bounds, random.choice(list(Metric)))
        routes = [Route(Weight(*random.choices(range(4), k=5)), 1) for _ in range(random.randint(1, 4))]
        chosen = choose(routes, requirement)
        assert chosen is min(routes, key=lambda route: requirement.order(route.weight))
        assert rivaled(chosen, [chosen], requirement)
        *others, last = routes
        if not rivaled(last, others, requirement):
            assert chosen is last
            kept += bool(others)
    assert kept > 200
