import json
import shlex
import subprocess
import sys

import pytest
import typer
from typer.testing import CliRunner

from bestqosd.cli.paths import paths
from bestqosd.errors import BestqosError

NETWORK = """source,target,delay,bandwidth,cost,jitter,loss,allow,oneway
a,b,2ms,10Mbit,10,100us,1%,not guest
b,d,2ms,1Gbit,10,200us,1%
a,c,20ms,1Gbit,1,1ms,0%
c,d,20ms,1Gbit,1,1ms,0%
island,a,1ms,1Gbit,1,0,0,,yes
"""
FAST = {"delay_us": 4000, "bandwidth_kbps": 10_000, "cost": 20, "path": ["a", "b", "d"], "allow": "not guest"}
WIDE = {"delay_us": 40_000, "bandwidth_kbps": 10**6, "cost": 2, "path": ["a", "c", "d"], "allow": "true"}
# Each half is either fast and dear or slow and cheap, so a bound between the extremes needs a relay.
TWO_HALVES = "source,target,delay,cost\na,m,1ms,10\na,m,5ms,1\nm,d,1ms,20\nm,d,5ms,1\n"


def ladder(rungs):
    """Every one of the 2**rungs paths from end to end is in the best set."""
    rows = (f"n{n},n{n + 1},{2**n + 1}us,0\nn{n},n{n + 1},1us,{2**n}\n" for n in range(rungs))
    return "source,target,delay,cost\n" + "".join(rows)


@pytest.fixture
def run(tmp_path, monkeypatch):
    app = typer.Typer()
    app.command()(paths)
    monkeypatch.chdir(tmp_path)

    def invoke(options, network=NETWORK):
        (tmp_path / "net.csv").write_text(network, "utf-8")
        result = CliRunner().invoke(app, ["net.csv", *shlex.split(options)], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result

    return invoke


def routes_to_d(run, options, network=NETWORK):
    return json.loads(run(f"--from a --to d --json {options}", network).stdout)["routes"]["d"]


def test_json_has_the_best_set_of_every_other_router(run):
    document = json.loads(run("--from a --json").stdout)
    assert document["source"] == "a" and document["compute_ms"] >= 0 and document["thinned"] == []
    assert list(document["routes"]) == ["b", "d", "c", "island"]
    assert (document["routes"]["d"], document["routes"]["island"]) == ([FAST, WIDE], [])


def test_json_has_a_key_for_each_metric_in_use(run):
    route = routes_to_d(run, "--metrics jitter,loss")[0]
    assert route == {"jitter_us": 300, "loss_ppm": 19_900, "path": ["a", "b", "d"], "allow": "not guest"}


@pytest.mark.parametrize(
    ("options", "through"),
    [
        ("--tags ''", "bc"),
        ("--tags GUEST", "c"),
        ("--max-delay 4ms", "b"),
        ("--min-bandwidth 100Mbit", "c"),
        ("--max-cost 19", "c"),
        ("--max-jitter 1ms", "b"),
        ("--max-loss 1.9%", "c"),
        ("--prefer cost", "c"),
        ("--prefer loss --metrics delay", "c"),
        ("--prefer cost --max-delay 30ms", "b"),
        ("--prefer cost --max-delay 30ms --tags guest", ""),
    ],
)
def test_tags_bounds_and_preference_narrow_the_answer(run, options, through):
    assert [route["path"][1] for route in routes_to_d(run, options)] == list(through)


def test_the_table_is_in_units_for_people(run):
    lines = [" ".join(line.split()) for line in run("--from a").stdout.splitlines()]
    assert lines[0] == "To Delay Bandwidth Cost Allow Path"
    assert {"d 4ms 10Mbit 20 not guest a > b > d", "island - - - - no route"} <= set(lines)


@pytest.mark.parametrize("rungs", [2, 10])
def test_short_and_long_tables_show_every_route_and_keep_names_as_text(run, rungs):
    table = run(f"--from n0 --to n{rungs}", ladder(rungs).replace("n1,", "[b]\x1bx,")).stdout
    assert table.count(r"n0 > [b]\x1bx > n2") == 2**rungs


def test_assumptions_go_to_standard_error(run):
    result = run("--from a --json --tags other --metrics loss", "source,target\na,b")
    for said in ["net.csv: no delay for any link: assumed 1ms", "tag 'other'", "no link has any loss"]:
        assert said in result.stderr
    assert len(json.loads(result.stdout)["assumptions"]) == len(result.stderr.splitlines())


def test_a_budget_is_reported_only_when_it_bites(run):
    result = run("--from n0 --json --metrics delay,cost --max-routes 8", ladder(7))
    document = json.loads(result.stdout)
    assert "n7" in document["thinned"] and "n1" not in document["thinned"]
    assert 2 <= len(document["routes"]["n7"]) <= 8
    assert "--max-routes 8 thinned" in result.stderr
    assert "thinned" not in run("--from a --max-routes 8").stderr


def test_a_relay_algorithm_shows_its_relay_and_its_excess(run):
    (relayed,) = routes_to_d(run, "--algorithm h2 --max-delay 6ms", TWO_HALVES)
    assert (relayed["cost"], relayed["relay"], relayed["excess_cost"]) == (11, "m", 0)
    table = run("--from a --to d --algorithm ldp --max-delay 6ms", TWO_HALVES).stdout
    assert "30 - +19 (172.7%) a > m > d" in " ".join(table.split())


def test_a_plot_names_each_route_even_with_dollars_in_it(run, tmp_path):
    run(
        "--from a --to d --plot out.svg --prefer cost --max-delay 30ms",
        NETWORK.replace("\nb,", "\n$^$,").replace(",b,", ",$^$,"),
    )
    drawing = (tmp_path / "out.svg").read_text("utf-8")
    for text in [
        "Best set from a to d",
        "1: a &gt; $^$ &gt; d",
        "2: a &gt; c &gt; d",
        "delay (ms)",
        "chosen",
    ]:
        assert text in drawing


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--to iland", "--to: no router is called 'iland'; did you mean 'island'"),
        ("--to a", "also the source"),
        ("--metrics delay,speed", "--metrics: 'speed' is not a metric"),
        ("--tags gust", "--tags: unknown tag 'gust'; did you mean 'guest'"),
        ("--max-delay 30", "--max-delay: '30' needs a unit"),
        ("--max-routes 0", "--max-routes: 0 is not a number from 1"),
        ("--algorithm h4", "not one of exact"),
        ("--algorithm h2 --max-loss 1%", "cannot take --max-loss"),
        ("--plot out.png", "name it with --to"),
        ("--plot out.doc --to d", "must end in"),
        ("--plot out.png --to island", "nothing to plot"),
        ("--plot out.png --to d --metrics cost", "at least two metrics"),
        ("--plot absent/out.svg --to d", "No such file"),
    ],
)
def test_a_mistake_names_the_option_and_the_cause(run, options, cause):
    with pytest.raises(BestqosError, match=cause):
        run(f"--from a {options}")


def test_a_full_disk_is_a_message(tmp_path):
    (tmp_path / "net.csv").write_text(NETWORK)
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "bestqosd.cli", "paths", tmp_path / "net.csv", "--from", "a"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (1, "bestqos: No space left on device\n")
