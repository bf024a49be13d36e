"""What scripts and monitoring systems read from a release's router, they can read from this checkout's."""

import functools
import json
import re
import tempfile
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.releases.shapes import Shape
from tests.releases.tour import EVENTS, MISTAKES, ORDERS, QUESTIONS, Tour, command_of

pytestmark = pytest.mark.netns

VARYING = {
    *("version", "pid", "uptime_s", "compute_ms", "revision", "converged", "counters", "index", "address"),
    *("label", "labels", "out_label", "load", "packets", "bytes", "source_port", "destination_port"),
    *("rank", "slot", "reply_slot", "reason", "dataplane_reason"),
}
"""Numbers that differ from run to run, and sentences for people."""


@functools.cache
def take_tour(install, other):
    """Only its answers outlast a tour, so a failed test is no reason to take it again."""
    with tempfile.TemporaryDirectory() as directory:
        return Tour(install, other, Path(directory))


@pytest.fixture
def before(old, new):
    return take_tour(old, new)


@pytest.fixture
def after(old, new):
    return take_tour(new, old)


def metrics(tour):
    families = text_string_to_metric_families(tour.pages["/metrics"][2])
    return {
        sample.name: (family.type, set(sample.labels)) for family in families for sample in family.samples
    }


def named_in_tables(text):
    """The words in code font in the first column of the tables of a page."""
    cells = re.findall(r"(?m)^\| ([^|]*) \|", text)
    return {word for cell in cells for word in re.findall(r"`(\w+)`", cell)}


def test_the_tour_fills_every_list_and_meets_every_documented_key_event_and_metric(old, before):
    shapes = {name: Shape(samples) for name, samples in before.documents.items()}
    assert {name: shape.unfilled() for name, shape in shapes.items() if shape.unfilled()} == {
        # These are copies of the answers of `explain`, which are filled.
        "/view.json": {".explain.prefix", ".explain.tags", ".explain.classes[].relay"}
    }
    keys = {path.rpartition(".")[2] for shape in shapes.values() for path in shape.types}
    assert named_in_tables((old.source / "docs/commands.md").read_text()) - keys - EVENTS == set()
    documented = named_in_tables((old.source / "docs/monitoring.md").read_text())
    assert documented and {f"bestqosd_{name}" for name in documented} <= set(metrics(before))


def test_every_json_key_is_kept_with_its_type(before, after):
    faults = {
        name: Shape(samples).broken_by(Shape(after.documents[name]))
        for name, samples in before.documents.items()
    }
    assert {name: found for name, found in faults.items() if found} == {}


def test_a_calm_network_is_described_in_the_same_words_and_units(before, after):
    lost = {
        line: Shape(samples).values_lost_in(Shape(after.at_rest[line]), VARYING)
        for line, samples in before.at_rest.items()
        # Which flow comes first is the kernel's choice.
        if "--limit" not in line
    }
    assert {line: values for line, values in lost.items() if values} == {}


def test_the_counters_that_every_router_has_keep_their_names(before, after):
    """Some appear only once a datagram has been dropped, which is a matter of chance."""
    by_chance = ("dropped_", "send_errors")
    usual = {name for name, count in before.counters.items() if not (count and name.startswith(by_chance))}
    assert "datagrams_sent" in usual and usual - set(after.counters) == set()


def test_every_web_route_answers_as_it_did(before, after):
    assert before.pages["/"][:2] == (200, "text/html")
    assert {path: page[:2] for path, page in after.pages.items()} == {
        path: page[:2] for path, page in before.pages.items()
    }


def test_every_metric_is_kept_with_its_type_and_labels(before, after):
    later = metrics(after)
    for name, (kind, labels) in metrics(before).items():
        assert name in later
        assert later[name][0] == kind and later[name][1] >= labels, name


def assert_served(tour):
    for line in QUESTIONS + ORDERS:
        for outcome in (tour.foreign[line], tour.foreign[f"{line} --json"]):
            assert outcome.status == 0 and outcome.stdout.strip(), (line, outcome)
        own = tour.documents[command_of(line)][0]
        assert json.loads(tour.foreign[f"{line} --json"].stdout).keys() == own.keys(), line
    for line in MISTAKES:
        for status, stdout, stderr in (tour.foreign[line], tour.foreign[f"{line} --json"]):
            assert (status, stdout, len(stderr.splitlines())) == (1, "", 1), (line, stderr)


def test_the_new_command_works_with_an_old_daemon(before):
    assert_served(before)


def test_the_old_command_works_with_a_new_daemon(after):
    assert_served(after)
