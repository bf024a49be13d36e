"""Real daemons share real flows among four paths, and say so."""

import urllib.request
from collections import Counter

import pytest
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

from tests.support.browser import SITE, browsing
from tests.support.crowds import Crowd
from tests.support.labs import EF, Lab
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

WAYS = "bcef"
TOPOLOGY = "source,target,delay,bandwidth\ns,a,1ms,1Gbit\n" + "".join(
    f"a,{way},1ms,100Mbit\n{way},d,1ms,100Mbit\n" for way in WAYS
)
POLICY = """
    [http]
    [[class]]
    name = "voice"
    match = "IP.dscp == EF"
    priority = true
"""


@pytest.fixture(scope="module")
def lab():
    with Lab.start(TOPOLOGY, POLICY, impair=False) as lab:
        yield lab


def ways(crowd):
    return [{tail for head, tail in links if head == "a"} for links in crowd.links()]


@pytest.mark.parametrize(("source", "link"), [("a", "ab"), ("s", "cd")], ids=["ingress", "transit"])
def test_when_one_of_four_paths_fails_no_other_flow_moves_or_loses_a_packet(lab, source, link):
    (failing,) = set(link) & set(WAYS)
    lab.wait_converged()
    with Crowd(lab, source, "d", 96, dscp=EF) as crowd:
        crowd.wait()
        before = ways(crowd)
        lab.link(*link, "down")
        lab.wait_converged()
        crowd.wait()
        lab.link(*link, "up")
        lab.wait_converged()
        crowd.wait()
    assert sorted(set(map("".join, before))) == list(WAYS) and crowd.queues() == {5}
    for old, new, lost in zip(before, ways(crowd), crowd.lost(), strict=True):
        assert len(new) > 1 if old == {failing} else (new, lost) == (old, 0)


def test_the_commands_the_metrics_and_the_page_show_the_group(lab):
    lab.wait_converged()

    def shown(router, *command):
        return lab.run(router, "bestqos", *command).stdout

    (route,) = lab.request("a", "show routes", destination="d")["routes"]["d"]
    assert sorted((one["next_hop"], one["share"]) for one in route["group"]) == [(way, 0.25) for way in WAYS]
    assert all(route[key] == route["group"][0][key] for key in ("path", "out_label", "interface", "next_hop"))
    labels = lab.request("a", "show labels")["labels"]
    assert next(one for one in labels if one["label"] == route["label"])["group"] == route["group"]
    for command in (
        ("show", "routes", "d"),
        ("show", "labels"),
        ("explain", "d", "--class", "voice"),
        ("trace", "d"),
    ):
        assert shown("a", *command).count("25%") == 4, command
    assert shown("a", "show", "groups").count("25%") == 8

    trace = lab.request("a", "trace", destination="d")
    assert trace["delivered"] and sorted(one["hops"][1]["router"] for one in trace["group"]) == list(WAYS)
    onward = lab.request("s", "trace", destination="d")["hops"][1]
    assert sorted(one["next_hop"] for one in onward["group"]) == list(WAYS)
    assert shown("s", "trace", "d").count("25%") == 4

    with (
        lab.inside("a"),
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(SITE + "metrics") as reply,
    ):
        families = {one.name: one for one in text_string_to_metric_families(reply.read().decode())}
    samples = families["bestqosd_class_share_ratio"].samples
    assert Counter((one.labels["class"], one.value) for one in samples) == {
        ("voice", 0.25): 4,
        ("default", 0.25): 4,
    }

    with browsing(lab, "a") as page:
        page.locator('.router[data-id="d"]').click()
        lines = page.locator("#classes li").filter(has_text="voice").locator("p")
        expect(lines).to_have_count(4)
        assert sorted(one.partition(",")[0] for one in lines.all_text_contents()) == [
            f"25% a → {way} → d" for way in WAYS
        ]
        assert page.locator('.path[data-class="voice"]').get_attribute("d").count("M") == 8


def test_spread_follows_a_reload_and_gives_a_wide_path_more_flows(lab):
    with Crowd(lab, "a", "d", 200) as crowd:
        crowd.wait()
        with lab.editing("a") as config:
            config["class"].append({"name": "default", "spread": True})
            for way in "cef":
                config["interface"][lab.interface("a", way)]["bandwidth"] = "20Mbit"
        lab.wait_converged()
        crowd.wait()
    assert not any(crowd.lost())
    with Crowd(lab, "a", "d", 200) as crowd:
        crowd.wait()
    counts = Counter(map("".join, ways(crowd)))
    assert set(counts) == set(WAYS) and counts["b"] > 2 * max(counts[way] for way in "cef")
    with lab.editing("a") as config:
        config["class"].pop()
        for way in "cef":
            config["interface"][lab.interface("a", way)]["bandwidth"] = "100Mbit"
    eventually(lambda: len(lab.request("a", "explain", destination="d")["classes"][-1]["group"]) == 4)
