"""A program written from a release's docs/planning.md gets the same from this checkout."""

import itertools
import random
import re

import pytest

OPTIONS = [
    {},
    {"to": "r7"},
    {"metrics": "delay,cost"},
    {"metrics": ["delay", "bandwidth", "cost", "jitter", "loss"]},
    {"tags": []},
    {"tags": ["guest"], "prefer": "bandwidth"},
    {"tags": "guest", "max_delay": "9ms", "prefer": "cost"},
    {"min_bandwidth": "300Mbit", "max_cost": 900},
    {"max_jitter": "1ms", "max_loss": "0.5%", "max_cost": "2000"},
    {"max_routes": 2},
    *({"algorithm": name, "max_delay": "12ms"} for name in ("ldp", "h1", "h2", "h3", "ddca")),
]
MISTAKES = [{"to": "nowhere"}, {"max_delay": "soon"}, {"metrics": "colour"}, {"algorithm": "guess"}]


def mesh():
    """With values so varied that no two paths tie, since either of two equals is a right answer."""
    rng = random.Random(1)
    rows = ["source,target,delay,bandwidth,cost,jitter,loss,allow"]
    for a, b in itertools.combinations(range(12), 2):
        if b == a + 1 or rng.random() < 0.25:
            delay, bandwidth, cost, jitter, loss = (
                rng.randint(100, top) for top in (9000, 999, 900, 700, 4000)
            )
            allow = rng.choice(["", "", "not guest"])
            rows.append(f"r{a},r{b},{delay}us,{bandwidth}Mbit,{cost},{jitter}us,{loss}ppm,{allow}")
    return "\n".join(rows)


@pytest.fixture(scope="module")
def questions(old, tmp_path_factory):
    path = tmp_path_factory.mktemp("planning") / "mesh.csv"
    path.write_text(mesh())
    asked = [(str(path), "r0", options) for options in OPTIONS + MISTAKES]
    return [*asked, (str(path.with_name("absent.csv")), "r0", {})]


@pytest.fixture(scope="module")
def reports(old, new, questions):
    return [install.probe("planning", given=questions) for install in (old, new)]


def test_every_name_and_parameter_is_kept(reports):
    before, after = reports
    assert "best_paths" in before["names"] and set(before["names"]) <= set(after["names"])
    for function, was in before["signatures"].items():
        now = after["signatures"][function]
        positional = [one for one in was if one["kind"] != "KEYWORD_ONLY"]
        assert now[: len(positional)] == positional, function
        assert [one for one in was if one not in now] == [], function
        assert all(one["default"] for one in now if one not in was), f"{function} requires more"


def test_every_question_gets_the_same_answer(reports, questions):
    before, after = (report["answers"] for report in reports)
    assert all(any(routes for _, routes in answer["routes"]) for answer in before[: len(OPTIONS)])
    assert set(before[len(OPTIONS) :]) == {"BestqosError"}
    for question, was, now in zip(questions, before, after, strict=True):
        assert now == was, question


def test_the_documented_example_prints_the_same_and_can_plot(old, new, tmp_path):
    blocks = dict(re.findall(r"(?ms)^```(\w+)\n(.*?)^```", (old.source / "docs/planning.md").read_text()))
    (tmp_path / "net.csv").write_text(blocks["csv"])
    program = f"import os; os.chdir({str(tmp_path)!r})\n{blocks['python']}"
    printed = old.run("python", "-c", program)
    assert printed and new.run("python", "-c", program + "plan.plot('par', 'set.svg')") == printed
    assert "<svg" in (tmp_path / "set.svg").read_text()
