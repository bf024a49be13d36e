"""The manual pages, as man shows them."""

import os
import re
import subprocess

import pytest
import typer

from bestqosd.cli.app import app
from scripts.manual_pages import from_markdown, pages
from tests.support.machine import ROOT, require_tools


def shown(roff):
    require_tools("man")
    environment = {"PATH": os.environ["PATH"], "LC_ALL": "C.UTF-8", "MANWIDTH": "100"}
    command = ["man", "--warnings", "--no-hyphenation", "--local-file", "-"]
    done = subprocess.run(command, input=roff, env=environment, capture_output=True, text=True, check=True)
    assert done.stderr == ""
    return " ".join(done.stdout.split())


def test_every_command_and_option_is_on_its_page():
    def check(command, path):
        part = text.partition(f"{path} [OPTIONS]")[2]
        assert " ".join(command.help.split()) in part
        assert all(flag in part for one in command.params for flag in one.opts if flag.startswith("-"))
        for word, inner in getattr(command, "commands", {}).items():
            check(inner, f"{path} {word}")

    text = shown(pages()["bestqos.1"])
    check(typer.main.get_command(app), "bestqos")


@pytest.mark.parametrize(
    ("page", "source"), [("bestqosd.toml.5", "configuration"), ("bestqosd.8", "operating")]
)
def test_all_that_the_manual_quotes_is_on_its_page(page, source):
    markdown = re.sub(r"(?s)```.*?```", "", (ROOT / f"docs/{source}.md").read_text())
    quoted = {" ".join(one.replace(r"\|", "|").split()) for one in re.findall(r"`([^`]+)`", markdown)}
    text = shown(pages()[page]).replace(" ", "")
    assert len(quoted) > 50
    assert [one for one in quoted if one.replace(" ", "") not in text] == []


def test_text_that_looks_like_roff_stays_text():
    lines = [".SH x", "'br", r'\fB "a" --b ~ ^ µs']
    roff = from_markdown("\n".join(["```", *lines, "```"]))
    assert " ".join(lines) in shown("\n".join([".TH T 1", *roff]))
