import heapq
import mmap
import random
from collections import defaultdict
from itertools import islice, permutations
from pathlib import Path

import pytest

from bestqosd.errors import BestqosError
from bestqosd.routing.bestset import Graph, MemoryLimitError, Route, search
from bestqosd.routing.traffic import EVERYTHING, partition, tagged
from bestqosd.routing.weights import LINK_LIMIT, Metric, Weight
from tests.support import oracle
from tests.support.graphs import (
    ALL_PLANES,
    METRIC_CHOICES,
    POLICIES,
    VALUES,
    graph_of,
    grid_links,
    random_links,
)
from tests.support.oracle import Link

DELAY_COST = (Metric.DELAY, Metric.COST)
THREE_ADDITIVE = (Metric.DELAY, Metric.COST, Metric.JITTER)

every_metric_choice = pytest.mark.parametrize(
    "metrics", METRIC_CHOICES, ids=lambda metrics: "+".join(metric.word for metric in metrics)
)


def meanings(found, metrics):
    return {node: oracle.meaning(found.routes(node), metrics) for node in found.destinations()}


def used_links(found):
    return {link_id for node in found.destinations() for path in found.paths(node) for link_id in path}


def assert_sound(found, links, metrics, traffic=ALL_PLANES):
    """Every route is a real, permitted, simple path, and none covers another for the same traffic."""
    for node in found.destinations():
        routes = found.routes(node)
        for route, path in zip(routes, found.paths(node), strict=True):
            assert oracle.is_simple_path(links, path, 0, node)
            assert route.weight == oracle.path_weight(links, path)
            assert route.policy and not route.policy & ~oracle.path_policy(links, path, traffic)
        assert found.points(node) == [(tuple(w[m] for m in sorted(metrics)), policy) for w, policy in routes]
        scored = [(oracle.score(route.weight, metrics), route.policy) for route in routes]
        for index, (one, policy) in enumerate(scored):
            for other, other_policy in scored[index + 1 :]:
                assert not (policy & other_policy and all(map(int.__le__, one, other)))
                assert not (policy & other_policy and all(map(int.__ge__, one, other)))
    assert found.route_count == sum(len(found.routes(node)) for node in found.destinations())
    assert found.link_changes(None) == (sorted(used_links(found)), [])


def winners(best, order):
    """{score: the traffic for which it comes first in `order`}."""
    won, served = {}, 0
    for score in sorted(best, key=order):
        if best[score] & ~served:
            won[score] = best[score] & ~served
            served |= best[score]
    return won


def extremes_of(best, metrics):
    merged = defaultdict(int)
    for position in range(len(metrics)):
        for score, policy in winners(best, lambda score, at=position: (score[at], score)).items():
            merged[score] |= policy
    return merged


def best_values(best, position):
    merged = defaultdict(int)
    for score, policy in winners(best, lambda score: score[position]).items():
        merged[score[position]] |= policy
    return merged


@every_metric_choice
def test_best_sets_equal_brute_force(metrics):
    rng = random.Random(str(metrics))
    for values in VALUES:
        for policies in list(POLICIES) * 3:
            links = random_links(rng, rng.randint(3, 7), rng.randint(8, 26), values, policies)
            traffic = rng.choice([ALL_PLANES, ALL_PLANES, EVERYTHING, 1, rng.getrandbits(768)])
            expected = oracle.best_sets(links, 0, metrics, traffic)
            for vectorized in (True, False):
                found = search(graph_of(links), 0, metrics, traffic=traffic, vectorized=vectorized)
                assert meanings(found, metrics) == expected
                assert found.thinned_count == 0
                assert_sound(found, links, metrics, traffic)


@every_metric_choice
def test_extremes_are_the_lexicographic_best_for_each_metric(metrics):
    rng = random.Random(str(metrics))
    for _ in range(30):
        links = random_links(rng, 6, 22)
        found = search(graph_of(links), 0, metrics, traffic=ALL_PLANES, extremes=True)
        exact = oracle.best_sets(links, 0, metrics, ALL_PLANES)
        assert meanings(found, metrics) == {node: extremes_of(best, metrics) for node, best in exact.items()}
        assert_sound(found, links, metrics)


@every_metric_choice
def test_a_budget_keeps_each_metrics_best_and_reports_every_loss(metrics):
    rng = random.Random(str(metrics))
    for _ in range(30):
        nodes = rng.choice([5, 8, 20])
        links = random_links(rng, nodes, 4 * nodes, policies=rng.choice(["none", "tags"]))
        graph, budget = graph_of(links), rng.choice([1, 2, 3, 5, 8, 12])
        whole = search(graph, 0, metrics, traffic=ALL_PLANES)
        found = search(graph, 0, metrics, traffic=ALL_PLANES, max_routes=budget)
        exact, kept = meanings(whole, metrics), meanings(found, metrics)
        kinds = len(partition(ALL_PLANES, {link.policy for link in links.values()}))
        assert_sound(found, links, metrics)
        assert kept.keys() == exact.keys()
        for node, best in exact.items():
            assert len(found.routes(node)) <= max(budget, kinds * len(metrics))
            assert found.thinned(node) or kept[node] == best
            for position in range(len(metrics)):
                assert best_values(kept[node], position) == best_values(best, position)
        assert found.thinned_count == sum(map(found.thinned, range(nodes)))
        largest = max((len(whole.routes(node)) for node in exact), default=1)
        just_enough = search(graph, 0, metrics, traffic=ALL_PLANES, max_routes=largest)
        assert (just_enough.changed(whole), just_enough.thinned_count) == ([], 0)


def textbook_best_sets(links, metrics):
    """A second oracle, without policies, for graphs with too many paths to list."""
    leaving, best = defaultdict(list), defaultdict(dict)
    for link_id, link in links.items():
        leaving[link.head].append(link_id)
    waiting = [((), 0, ())]
    while waiting:
        score, node, path = heapq.heappop(waiting)
        if not any(all(map(int.__le__, other, score)) for other in best[node]):
            best[node][score] = EVERYTHING
            for link_id in leaving[node]:
                weight = oracle.path_weight(links, (*path, link_id))
                heapq.heappush(
                    waiting, (oracle.score(weight, metrics), links[link_id].tail, (*path, link_id))
                )
    return {node: scores for node, scores in best.items() if node}


@pytest.mark.parametrize("metrics", [DELAY_COST, THREE_ADDITIVE, tuple(Metric)], ids=len)
def test_graphs_that_fill_buckets_and_fronts_are_exact(metrics):
    rng, nodes = random.Random(len(metrics)), 70 if len(metrics) < 5 else 20
    for links in [
        grid_links(rng, 6 if len(metrics) < 5 else 4),
        *(random_links(rng, nodes, 4 * nodes, values, "none") for values in VALUES),
    ]:
        expected = textbook_best_sets(links, metrics)
        for vectorized in (True, False):
            assert meanings(search(graph_of(links), 0, metrics, vectorized=vectorized), metrics) == expected


def links_between(rng, pairs, delays):
    return {
        link_id: Link(head, tail, Weight(rng.choice(delays), *rng.choices(range(1, 30), k=3)), EVERYTHING)
        for link_id, (head, tail) in enumerate(pairs)
    }


@pytest.mark.parametrize("metrics", [DELAY_COST, THREE_ADDITIVE], ids=len)
def test_a_detour_over_short_links_overtakes_a_path_in_its_own_bucket(metrics):
    """Routers 1 to 3 are reached at almost the same time, and the way through 1 and 2 covers the others."""
    ways = [(0, 3, 1030, 9), (0, 2, 1029, 9), (0, 1, 1025, 1), (1, 2, 1, 1), (2, 3, 0, 1), (99, 0, 1500, 1)]
    for order in permutations(ways):
        links = {
            n: (head, tail, Weight(delay, cost=cost)) for n, (head, tail, delay, cost) in enumerate(order)
        }
        found = search(graph_of(links), 0, metrics)
        assert [(w.delay_us, w.cost) for node in (2, 3) for w, _ in found.routes(node)] == [
            (1026, 2),
            (1026, 3),
        ]


@pytest.mark.parametrize("metrics", [DELAY_COST, THREE_ADDITIVE], ids=len)
def test_a_hub_whose_links_all_end_in_one_bucket_is_exact(metrics):
    rng = random.Random(9)
    spokes = [(1, rng.randrange(2, 200)) for _ in range(700)]
    links = links_between(rng, [(0, 1)] * 3 + spokes + [(tail, head) for head, tail in spokes], [600, 601])
    assert meanings(search(graph_of(links), 0, metrics), metrics) == textbook_best_sets(links, metrics)


def test_a_graph_whose_links_are_only_sampled_for_the_bucket_width_is_exact():
    rng = random.Random(10)
    pairs = [rng.sample(range(1200), 2) for _ in range(4500)]
    links = links_between(rng, [(0, 1), *pairs], [0, 3, 10**6, *range(20, 1000, 20)])
    assert meanings(search(graph_of(links), 0, DELAY_COST), DELAY_COST) == textbook_best_sets(
        links, DELAY_COST
    )


@pytest.mark.parametrize("options", [{}, {"max_routes": 4}, {"extremes": True}], ids=str)
def test_the_width_of_the_buckets_does_not_move_a_path(options):
    """Links that the source cannot reach change the width."""
    rng = random.Random(11)
    links = links_between(rng, [rng.sample(range(40), 2) for _ in range(200)], [0, *range(1, 200, 9)])
    metrics, paths = (Metric.DELAY, Metric.BANDWIDTH), []
    for delay_us in (0, 100, 10**5, 10**8):
        unreachable = {link_id: (40, 41, Weight(delay_us)) for link_id in range(200, 400)}
        found = search(graph_of(links | unreachable), 0, metrics, **options)
        paths.append([found.paths(node) for node in range(40)])
    assert any(paths[0])
    assert paths == paths[:1] * 4


def test_a_small_search_stays_below_what_malloc_hands_back_to_the_kernel():
    """glibc trims its heap when 128 KiB are free at the top, so the next search would fault them in."""
    rng = random.Random(12)
    links = links_between(rng, [rng.sample(range(87), 2) for _ in range(322)], range(1, 1000))
    found = search(graph_of(links), 0, DELAY_COST)
    assert found.route_count > 87
    assert found.peak_bytes < 100_000


def test_one_search_for_all_traffic_equals_a_search_for_each_kind():
    rng = random.Random(1)
    policies = [EVERYTHING] * 9 + [tagged(0), tagged(1), tagged(2)]
    graph = graph_of(
        {link_id: link._replace(policy=rng.choice(policies)) for link_id, link in grid_links(rng, 8).items()}
    )
    together = search(graph, 0, THREE_ADDITIVE)
    for assignment in range(8):
        alone = search(graph, 0, THREE_ADDITIVE, traffic=1 << assignment)
        for node in range(64):
            shared = [route.weight for route in together.routes(node) if route.policy >> assignment & 1]
            assert [(w.delay_us, w.cost) for w in shared] == [
                (w.delay_us, w.cost) for w, _ in alone.routes(node)
            ]


def test_differences_are_those_of_meaning_as_the_graph_changes():
    rng = random.Random(2)
    for metrics in METRIC_CHOICES * 2:
        values, policies = rng.choice(list(VALUES)), rng.choice(list(POLICIES))
        links = random_links(rng, 6, 14, values, policies)
        graph = graph_of(links)
        before = search(graph, 0, metrics, traffic=ALL_PLANES)
        old, old_links = meanings(before, metrics), used_links(before)
        for _ in range(12):
            link_id = rng.randrange(32)
            if rng.random() < 0.3:
                links.pop(link_id, None)
                graph.remove_link(link_id)
            else:
                (links[link_id],) = random_links(rng, 7, 1, values, rng.choice([policies, "tags"])).values()
                graph.set_link(link_id, *links[link_id])
            now = search(graph, 0, metrics, traffic=ALL_PLANES)
            new, link_ids = oracle.best_sets(links, 0, metrics, ALL_PLANES), used_links(now)
            assert meanings(before, metrics) == old
            assert now.changed(before) == [node for node in range(7) if old.get(node) != new.get(node)]
            assert now.link_changes(before) == (sorted(link_ids - old_links), sorted(old_links - link_ids))
            before, old, old_links = now, new, link_ids


def test_several_destinations_at_once_are_read_as_each_is_alone():
    rng, nodes = random.Random(3), [5, 0, 99, 2, 2, 6, 1]
    for metrics in METRIC_CHOICES:
        links = random_links(rng, 7, 14, rng.choice(list(VALUES)), rng.choice(list(POLICIES)))
        found = search(graph_of(links), 0, metrics, traffic=ALL_PLANES)
        assert found.reaches_each([-1, *nodes]) == list(map(found.reaches, [-1, *nodes]))
        packed, count, stride = found.packed_sets(nodes)
        words = iter(packed)
        for node in nodes:
            rows = [tuple(islice(words, stride)) for _ in range(next(words))]
            assert [row[: len(metrics)] for row in rows] == [point for point, _ in found.points(node)]
        assert (list(words), count) == ([], len(packed))


def test_a_tie_that_flips_or_splits_is_no_change():
    graph = Graph()
    graph.set_link(0, 0, 1, Weight(5, jitter_us=1))
    before = search(graph, 0)
    graph.set_link(0, 0, 1, Weight(5, jitter_us=2), tagged(3))
    graph.set_link(1, 0, 1, Weight(5), EVERYTHING ^ tagged(3))
    after = search(graph, 0)
    assert after.paths(1) == [[0], [1]]
    assert after.changed(before) == []
    assert search(graph, 0, DELAY_COST).changed(after) == [1]


def test_the_order_in_which_links_were_set_does_not_move_a_path():
    links = random_links(random.Random(3), 30, 150, "ties", "tags")
    one, other = (search(graph_of(dict(order)), 0) for order in (links.items(), reversed(links.items())))
    assert [one.paths(node) for node in range(30)] == [other.paths(node) for node in range(30)]


def test_sums_beyond_32_bits_are_exact():
    graph = Graph()
    for node in range(300):
        graph.set_link(node, node, node + 1, Weight(*[LINK_LIMIT] * 5))
    total = 300 * LINK_LIMIT
    assert search(graph, 0).routes(300) == [Route(Weight(total, LINK_LIMIT, total, total, total), EVERYTHING)]


@pytest.mark.parametrize("source", [1, 2, 10**12])
def test_a_source_without_links_reaches_nothing(source):
    for graph in (Graph(), graph_of({0: (0, 1, Weight(1))})):
        found = search(graph, source)
        assert (found.destinations(), found.route_count) == ([], 0)
        for node in (-1, 0, source, 99):
            assert (found.routes(node), found.paths(node), found.thinned(node)) == ([], [], False)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((-1, 0, 1, Weight(1)), "slot -1"),
        ((0, 0, 2**24, Weight(1)), "from 0 to 16777215"),
        ((0, 0, 1, Weight(2**32), 5), "from 0 to 4294967295"),
        ((0, 0, 1, Weight(1, cost=-1)), "from 0 to 4294967295"),
        ((0, 0, 1, Weight(1), 1 << 768), "768 bits"),
        ((0, 0, 1, Weight(1), -1), "768 bits"),
    ],
)
def test_a_bad_link_is_refused_and_changes_nothing(arguments, cause):
    graph = graph_of({0: (0, 1, Weight(7))})
    with pytest.raises(BestqosError, match=cause):
        graph.set_link(*arguments)
    assert search(graph, 0).routes(1) == [Route(Weight(7), EVERYTHING)]


def test_a_search_needs_a_metric():
    with pytest.raises(BestqosError, match="one or more of delay"):
        search(Graph(), 0, ())


def test_a_large_grid_fits_with_a_budget_and_is_refused_without():
    graph = graph_of(grid_links(random.Random(4), 100))
    found = search(graph, 0, THREE_ADDITIVE, max_routes=16, memory_limit=30_000_000)
    assert found.destinations() == list(range(1, 10_000))
    assert max(len(found.routes(node)) for node in range(0, 10_000, 37)) == 16
    assert found.thinned(9_999)
    assert not found.thinned(1)
    with pytest.raises(MemoryLimitError, match=r"limit of 30 MB.*budget"):
        search(graph, 0, THREE_ADDITIVE, memory_limit=30_000_000)


def test_a_thinned_set_stays_close_to_the_whole_front():
    graph = graph_of(grid_links(random.Random(5), 30))
    whole = search(graph, 0, DELAY_COST).routes(899)
    kept = search(graph, 0, DELAY_COST, max_routes=32).routes(899)
    assert len(whole) > 4 * len(kept)
    for (delay, _, cost, *_), _ in whole:
        assert any(w.delay_us <= 1.1 * delay and w.cost <= 1.1 * cost for w, _ in kept)


def test_a_search_stopped_at_any_point_by_its_limit_is_refused_cleanly():
    rng = random.Random(6)
    graph = graph_of(random_links(rng, 40, 200, "small", "tags"))
    for options in ({}, {"max_routes": 12}, {"extremes": True}):
        whole = search(graph, 0, THREE_ADDITIVE, **options)
        refusals = 0
        for limit in range(0, whole.peak_bytes, whole.peak_bytes // 60):
            try:
                found = search(graph, 0, THREE_ADDITIVE, memory_limit=limit, **options)
            except MemoryLimitError:
                refusals += 1
            else:
                assert found.peak_bytes <= limit
                assert found.changed(whole) == []
        assert refusals > 10


def test_memory_is_returned_after_results_and_refusals():
    def mapped_bytes():
        return int(Path("/proc/self/statm").read_text().split()[0]) * mmap.PAGESIZE

    def work():
        for graph in graphs:
            search(graph, 0, THREE_ADDITIVE, max_routes=32)
            with pytest.raises(MemoryLimitError):
                search(graph, 0, THREE_ADDITIVE, memory_limit=3_000_000)

    graphs = [graph_of(grid_links(random.Random(7), side)) for side in (20, 45)]
    work()
    before = mapped_bytes()
    for _ in range(10):
        work()
    assert mapped_bytes() - before < 2_000_000


def test_ties_at_every_step_leave_thinned_paths_simple():
    rng = random.Random(8)
    for _ in range(20):
        links = {
            link_id: link._replace(weight=Weight(0) if rng.random() < 0.15 else link.weight)
            for link_id, link in grid_links(rng, 6).items()
        }
        found = search(graph_of(links), 0, THREE_ADDITIVE, max_routes=rng.randint(6, 16))
        assert found.thinned_count
        assert_sound(found, links, THREE_ADDITIVE)
