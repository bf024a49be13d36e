import json
import subprocess
import sys

import pytest

CSV = 'source,target,delay\na,b,2ms\nb,d,2ms\na,c,10ms\nc,d,10ms\nd,"x, y",1ms\n'


@pytest.fixture
def sim(tmp_path):
    (tmp_path / "net.csv").write_text(CSV)

    def run(*arguments):
        command = [sys.executable, "-m", "bestqosd.cli", "sim", str(tmp_path / "net.csv"), *arguments]
        return subprocess.run(command, capture_output=True, text=True)

    return run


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


@pytest.mark.parametrize(
    ("failure", "cause"), [("a,d", "no link joins 'a' and 'd'"), ("nowhere", "'nowhere'")]
)
def test_a_failure_that_cannot_happen_is_named(sim, failure, cause):
    done = sim("--fail", failure)
    assert done.returncode == 1
    assert cause in done.stderr
    assert "Traceback" not in done.stderr
