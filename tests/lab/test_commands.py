"""`bestqos lab` as a user runs it."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from bestqosd.lab.places import Places
from bestqosd.lab.running import RunningLab
from tests.support.labs import Lab, unique_name
from tests.support.machine import require_root, require_tools
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

BESTQOS = [sys.executable, "-c", "from bestqosd.cli.main import main; main()"]
ODD, ODDER = "San+Jose, CA", "<b>x</b>"
TRIANGLE = f'source,target,delay\na,"{ODD}",1ms\na,"{ODD}",3ms\n"{ODD}",{ODDER},1ms\na,{ODDER},9ms\n'


def bestqos(*arguments, prefix=(), **options):
    return subprocess.run([*prefix, *BESTQOS, *arguments], capture_output=True, text=True, **options)


def succeeds(*arguments):
    done = bestqos(*arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout


def complaint(*arguments, **options):
    done = bestqos(*arguments, **options)
    assert done.returncode == 1 and "Traceback" not in done.stderr, done.stderr
    return done.stderr


def leftovers(name):
    places = Places(name)
    processes = []
    for command_line in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            if bytes(places.directory) in command_line.read_bytes():
                processes.append(command_line)
        except OSError:
            continue
    return [*processes, *places.namespaces(), *filter(Path.exists, [places.directory])]


@pytest.fixture
def name():
    require_root()
    require_tools("ip", "tc", "nft", "ping")
    name = unique_name()
    yield name
    if leftovers(name):
        succeeds("lab", "down", name)


@pytest.fixture
def triangle(tmp_path):
    (tmp_path / "net.csv").write_text(TRIANGLE)
    return tmp_path / "net.csv"


def test_a_lab_from_up_to_down(name, triangle):
    succeeds("lab", "up", triangle, "--name", name)
    lab = Lab(RunningLab.open(name))
    assert lab.path("a", ODDER, dscp=46, family=6) == ["a", ODD, ODDER]
    assert name in json.loads(succeeds("lab", "list", "--json"))["labs"]
    assert "exists" in complaint("lab", "up", triangle, "--name", name)

    status = json.loads(succeeds("lab", "status", name, "--json"))
    router = status["routers"][ODDER]
    assert router.keys() >= {"netns", "address", "address6", "socket", "config", "pid", "host"}
    assert status["links"][1].items() >= {"a": "a", "b": ODD, "a_interface": "eth2"}.items()
    assert ODDER in succeeds("lab", "status", name)
    shown = json.loads(succeeds("lab", "exec", name, ODDER, "--", "bestqos", "show", "status", "--json"))
    assert (shown["id"], shown["pid"]) == (ODDER, router["pid"])
    succeeds("lab", "exec", name, "a-host", "--", "ping", "-c", "1", router["host"]["address"])
    assert bestqos("lab", "exec", name, "a", "--", "sh", "-c", "exit 7").returncode == 7

    succeeds("lab", "link", name, "a", ODD, "down", "--interface", "eth1")
    assert [link["state"] for link in RunningLab.open(name).status()["links"]] == ["down", "up", "up", "up"]
    succeeds("lab", "link", name, ODD, "a", "delay", "20ms")
    eventually(lambda: 42 <= min(lab.ping("a", ODDER, dscp=46), default=0) < 46)
    succeeds("lab", "link", name, "a", ODD, "queue", "200ms", "--interface", "eth2")
    links = json.loads(succeeds("lab", "status", name, "--json"))["links"]
    assert [link["queue_us"] for link in links[:2]] == [status["links"][0]["queue_us"], 200_000]
    assert "200ms" in succeeds("lab", "status", name)
    assert "queue needs a value" in complaint("lab", "link", name, "a", ODD, "queue")

    change = ("lab", "link", name, ODDER, "a")
    lossy = json.loads(succeeds(*change, "loss", "20%", "--one-way", "--json"))["links"][3]
    assert (lossy["a"], lossy["loss"], lossy["reverse_loss"]) == ("a", 0, 0.2)
    lab.set_delay("a", ODDER, "40ms", one_way=True)
    lab.link("a", ODDER, "cut", one_way=True)
    assert re.search("cut from a +40ms, back 9ms .* 0%, back 20%", succeeds("lab", "status", name))
    assert "more than 100%" in complaint(*change, "loss", "120%")
    assert "use cut" in complaint(*change, "down", "--one-way")
    assert json.loads(succeeds(*change, "up", "--json"))["links"][3] == status["links"][3]

    assert "already running" in complaint("lab", "start", name, "a")
    os.kill(router["pid"], signal.SIGKILL)
    succeeds("lab", "start", name, ODDER)
    assert lab.request(ODDER, "show status")["pid"] == lab.pid(ODDER) != router["pid"]
    succeeds("lab", "stop", name, "a")
    assert lab.pid("a") is None
    lab.config_path("a").write_text("[router]\nidd = 1\n")
    assert "idd" in complaint("lab", "start", name, "a")

    assert "did you mean 'a-host'" in complaint("lab", "exec", name, "a-hots", "--", "true")
    assert "is a host" in complaint("lab", "start", name, "a-host")
    assert "no link" in complaint("lab", "link", name, "a", "a", "cut")
    succeeds("lab", "down", name)
    assert not leftovers(name)
    assert "no lab named" in complaint("lab", "down", name)


def test_a_daemon_that_refuses_to_start_is_quoted_and_nothing_is_left(name, triangle, tmp_path):
    succeeds("lab", "generate", triangle, "-o", tmp_path / "lab")
    config = tmp_path / "lab/configs/a.toml"
    config.write_text(config.read_text().replace('"3ms"', '"3 parsecs"'))
    said = complaint("lab", "up", tmp_path / "lab/net.clab.yml", "--name", name)
    assert "'a'" in said and "3 parsecs" in said
    assert not leftovers(name)


@pytest.mark.parametrize(
    ("number", "stage"),
    [(signal.SIGINT, "namespaces"), (signal.SIGTERM, "daemons"), (signal.SIGKILL, "daemons")],
)
def test_an_interrupted_start_leaves_nothing(name, triangle, number, stage):
    # With cables this long the lab cannot be up before the signal comes.
    triangle.write_text(re.sub(r"\dms", "10s", TRIANGLE))
    places = Places(name)
    reached = places.namespaces if stage == "namespaces" else (places.directory / "a/bestqosd.pid").exists
    command = [*BESTQOS, "lab", "up", triangle, "--name", name]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as starting:
        eventually(reached, interval_s=0.002)
        os.killpg(starting.pid, number)
        said = starting.communicate(timeout=60)[1]
    assert starting.returncode != 0 and "Traceback" not in said
    if number == signal.SIGKILL:
        assert leftovers(name)
        succeeds("lab", "down", name)
    else:
        assert "interrupted" in said
    assert not leftovers(name)


def test_missing_privileges_and_tools_are_named(name, triangle):
    require_tools("setpriv")
    up = ("lab", "up", triangle, "--name", name)
    assert "CAP_NET_ADMIN" in complaint(*up, prefix=["setpriv", "--bounding-set", "-net_admin"])
    assert "iproute2" in complaint(*up, env={**os.environ, "PATH": "/nowhere"})
    assert not leftovers(name)


def test_a_lab_comes_up_although_some_routers_cannot_reach_others():
    links = """source,target,allow,reverse_allow
        a,b,true,false
        b,c,guest,guest
        c,d,not guest,not guest
        x,y,true,true"""
    with Lab.start(links, impair=False) as lab:
        reached = {name: lab.request(name, "show status")["destinations"] for name in lab.routers}
        assert reached == {"a": 2, "b": 1, "c": 2, "d": 1, "x": 1, "y": 1}
        assert lab.path("a", "b") == ["a", "b"]
        assert lab.trace("b", "a") == (False, [])
