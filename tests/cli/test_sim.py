import json
import re
import subprocess
import sys

import networkx
import pytest

from bestqosd.sim.what_if import MAX_ROUTERS
from bestqosd.topology import read_topology
from tests.support.machine import public_data

CSV = 'source,target,delay\na,b,2ms\nb,d,2ms\na,c,10ms\nc,d,10ms\nd,"x, y",1ms\n'


@pytest.fixture
def sim(tmp_path):
    def run(*arguments, csv=CSV):
        (tmp_path / "net.csv").write_text(csv)
        return simulated(tmp_path / "net.csv", *arguments)

    return run


def simulated(path, *arguments):
    command = [sys.executable, "-m", "bestqosd.cli", "sim", path, *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def assert_only_bridges_lack_a_way_round(path, report):
    graph = networkx.MultiGraph((link.a, link.b) for link in read_topology(path).links)
    expected = sorted((*ends, "none") for a, b in networkx.bridges(graph) for ends in ((a, b), (b, a)))
    assert expected
    for run in (report, report["flooding"]):
        assert sorted((one["from"], one["to"], one["state"]) for one in run["unprotected"]) == expected


def test_the_same_seed_gives_the_same_exact_report_for_both_modes(sim):
    first, second = (
        json.loads(sim("--seed", "3", "--events", "8", "--loss", "5%", "--json").stdout) for _ in "12"
    )
    assert first == second
    for run in (first, first["flooding"]):
        assert (run["exact"], run["loops"], run["leaks"]) == (True, 0, 0)
        assert run["bytes"] > run["messages"] > 0
    assert len(first["events"]) == 8


def test_a_named_failure_reports_who_is_slower_and_who_is_cut_off(sim):
    link, router = json.loads(sim("--fail", "b,d", "--fail", "d", "--json").stdout)["events"]
    assert link["unreachable_pairs"] == 0
    assert (link["worst"]["after_us"] - link["worst"]["before_us"]) == 20_000
    assert router["unreachable_pairs"] == 6


def test_the_table_names_each_event_even_with_a_comma_in_a_name(sim):
    shown = sim("--fail", "d,x, y").stdout
    assert "link d - x, y fails" in shown
    assert "link vectors" in shown
    assert re.findall(r"(?m)^(.*?) +none +no other path leads", shown) == ["d - x, y"]


@pytest.mark.slow
def test_only_bridges_have_no_way_round_whatever_fails_later(sim, tmp_path):
    # No best set uses the slow side of the triangle, and parallel links are each other's way round.
    csv = "source,target,delay\na,b,1ms\nb,c,1ms\na,c,90ms\nc,d,1ms\nd,e,1ms\nd,e,5ms\ne,f,1ms\n"
    report = json.loads(sim("--fail", "a,b", "--json", csv=csv).stdout)
    assert_only_bridges_lack_a_way_round(tmp_path / "net.csv", report)


@pytest.mark.slow
def test_only_the_bridges_of_geant_have_no_way_round():
    path = public_data("topologies/Geant2012.graph")
    assert_only_bridges_lack_a_way_round(path, json.loads(simulated(path, "--events", "0", "--json").stdout))


@pytest.mark.slow
def test_a_policy_leaves_some_traffic_with_no_way_round(sim):
    csv = "source,target,delay,allow\na,b,1ms,\nb,c,1ms,\na,c,1ms,not guest\n"
    report = json.loads(sim("--events", "0", "--json", csv=csv).stdout)
    for run in (report, report["flooding"]):
        assert [one["from"] + one["to"] for one in run["unprotected"]] == ["ab", "ba", "bc", "cb"]
        assert {one["reason"] for one in run["unprotected"]} == {"link policies forbid every other path"}
        assert run["unprotected"][0]["state"] == "partial"


@pytest.mark.parametrize(
    ("failure", "cause"), [("a,d", "no link joins 'a' and 'd'"), ("nowhere", "'nowhere'")]
)
def test_a_failure_that_cannot_happen_is_named(sim, failure, cause):
    done = sim("--fail", failure)
    assert done.returncode == 1
    assert cause in done.stderr
    assert "Traceback" not in done.stderr


POLICY = """
[router]
id = "any"
metrics = ["delay", "cost"]
[[class]]
name = "voice"
match = "IP.dscp == EF"
max_delay = "12ms"
"""


@pytest.fixture
def policy(tmp_path):
    def write(text=POLICY):
        (tmp_path / "policy.toml").write_text(text)
        return "--policy", tmp_path / "policy.toml", "--no-compare"

    return write


@pytest.mark.slow
def test_with_a_policy_each_link_and_router_fails_and_the_misses_are_those_of_networkx(sim, policy, tmp_path):
    report = json.loads(sim(*policy(), "--json").stdout)
    links = read_topology(tmp_path / "net.csv").links
    whole = networkx.Graph((one.a, one.b, {"weight": one.forward.weight.delay_us}) for one in links)

    def late(graph):
        delays = dict(networkx.all_pairs_dijkstra_path_length(graph))
        return {(a, b, delays[a].get(b)) for a in graph for b in graph if delays[a].get(b, 1e9) > 12_000}

    def told(misses):
        return {(one["source"], one["destination"], one["found"].get("delay_us")) for one in misses}

    without = {f"link {one.a} - {one.b} fails": ([], [(one.a, one.b)]) for one in links}
    without |= {f"router {name} fails": ([name], []) for name in whole}
    expected = {
        event: late(networkx.restricted_view(whole, *gone)) - late(whole) for event, gone in without.items()
    }
    assert told(report["misses"]) == late(whole)
    assert {one["event"]: told(one["misses"]) for one in report["events"]} == expected
    assert report["exact"] and ("a", "d", 20_000) in expected["link a - b fails"]


@pytest.mark.slow
def test_the_table_of_misses_has_the_worst_pair_and_names_tagged_traffic(sim, policy):
    csv = "source,target,delay,allow\na,b,1ms,\na,b,2ms,not guest\nb,c,1ms,\na,c,30ms,\n"
    tags = '[[tag]]\nname = "Guest"\nid = 5\nmatch = "UDP.dport == 9"\n'
    shown = re.sub(" +", " ", sim(*policy(POLICY + tags), "--fail", "b,c", csv=csv).stdout)
    assert "link b - c fails voice nearest 4 b > c delay 31ms delay 12ms\n" in shown
    report = json.loads(sim(*policy(POLICY + tags), "--json", csv=csv).stdout)
    assert {one["traffic"] for one in report["events"][0]["misses"]} == {"guest"}
    assert "no packet carries the tag guest" in sim(*policy(), "--events", "0", csv=csv).stderr


@pytest.mark.slow
def test_a_link_failure_that_leaves_only_forbidden_paths_is_found_under_a_lab_s_metrics(sim, policy):
    csv = "source,target,delay,allow\na,b,1ms,\nb,c,1ms,\na,c,1ms,not guest\n"
    text = '[[tag]]\nname = "guest"\nid = 0\nmatch = "UDP"\n'
    text += '[[class]]\nname = "a"\nmatch = "TCP"\nmax_jitter = "1ms"'
    (event,) = json.loads(sim(*policy(text), "--fail", "b,c", "--json", csv=csv).stdout)["events"]
    told = {(one["class"], one["source"] + one["destination"], one["state"]) for one in event["misses"]}
    assert told == {
        (name, pair, "forbidden") for name in ("a", "default") for pair in ("ac", "ca", "bc", "cb")
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "more", "cause"),
    [
        (POLICY + 'max_loss = "1%"', (), "policy.toml:9: class.max_loss: loss is not among the metrics"),
        (POLICY, ("--metrics", "cost"), "policy.toml:8: class.max_delay: delay is not among the metrics"),
    ],
)
def test_a_bound_on_a_metric_that_is_not_in_use_is_named(sim, policy, text, more, cause):
    done = sim(*policy(text), *more)
    assert (done.returncode, done.stdout) == (1, "") and cause in done.stderr


def test_too_many_routers_are_refused(sim):
    chain = "".join(f"r{n},r{n + 1}\n" for n in range(MAX_ROUTERS))
    refused = sim(csv=f"source,target\n{chain}")
    assert refused.returncode == 1
    assert f"at most {MAX_ROUTERS} routers" in refused.stderr


@pytest.mark.parametrize("options", [(), ("--compare",), ("--no-compare",)])
def test_a_large_topology_is_compared_with_flooding_only_on_request(tmp_path, options):
    (tmp_path / "net.csv").write_text(CSV)
    program = "import bestqosd.sim.what_if as it; it.LARGE = 4; import bestqosd.cli.__main__"
    command = [sys.executable, "-c", program, "sim", tmp_path / "net.csv", "--json", *options]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["exact"]
    assert ("flooding" in json.loads(done.stdout)) == (options == ("--compare",))
    assert ("--compare adds it" in done.stderr) == (not options)
