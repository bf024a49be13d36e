"""Best sets by brute force: every simple path is listed, then compared with every other.

It shares no code with the search, and suits graphs of up to about ten routers. A link is any
`(head, tail, weight, policy)`, and links come as a mapping from a name, such as a slot.
"""

from collections import defaultdict
from typing import NamedTuple

from bestqosd.routing.traffic import EVERYTHING
from bestqosd.routing.weights import Metric, Weight


class Link(NamedTuple):
    head: object
    tail: object
    weight: Weight
    policy: int = EVERYTHING


def path_weight(links, path):
    delays, bandwidths, *others = zip(*(links[name][2] for name in path), strict=True)
    return Weight(sum(delays), min(bandwidths), *map(sum, others))


def path_policy(links, path, traffic=EVERYTHING):
    for name in path:
        traffic &= links[name][3]
    return traffic


def is_simple_path(links, path, source, destination):
    nodes = [source, *(links[name][1] for name in path)]
    joined = [links[name][0] for name in path] == nodes[:-1]
    return joined and nodes[-1] == destination and len(set(nodes)) == len(nodes)


def simple_paths(links, source):
    """{destination: [path, ...]}, where a path is a tuple of link names."""
    leaving = defaultdict(list)
    for name, (head, tail, *_) in links.items():
        leaving[head].append((name, tail))
    found = defaultdict(list)

    def walk(node, path, visited):
        for name, tail in leaving[node]:
            if tail not in visited:
                found[tail].append((*path, name))
                walk(tail, (*path, name), visited | {tail})

    walk(source, (), {source})
    return dict(found)


def score(weight, metrics):
    """The metrics in use, in their standard order, with bandwidth negated so that lower is better."""
    return tuple(-weight[m] if m == Metric.BANDWIDTH else weight[m] for m in sorted(metrics))


def best_sets(links, source, metrics, traffic=EVERYTHING):
    """{destination: {score: the traffic for which that score is in the best set}}."""
    result = {}
    for destination, paths in simple_paths(links, source).items():
        offered = defaultdict(int)
        for path in paths:
            offered[score(path_weight(links, path), metrics)] |= path_policy(links, path, traffic)
        best = {}
        for one, policy in offered.items():
            for other, other_policy in offered.items():
                if other != one and all(a <= b for a, b in zip(other, one, strict=True)):
                    policy &= ~other_policy
            if policy:
                best[one] = policy
        if best:
            result[destination] = best
    return result


def meaning(routes, metrics):
    """Routes with a `weight` and a `policy`, in the form that `best_sets` gives for one destination."""
    merged = defaultdict(int)
    for route in routes:
        merged[score(route.weight, metrics)] |= route.policy
    return dict(merged)
