"""The image under Docker, and the labs under containerlab, which must be on the PATH."""

import json
import re

import pytest

from bestqosd.topology.formats.containerlab import read_containerlab
from tests.shipping.docker import docker_with_image
from tests.shipping.sandbox import run
from tests.support.machine import ROOT
from tests.support.waiting import eventually

pytestmark = [pytest.mark.netns, pytest.mark.timeout(900)]

THROUGH, AROUND, REFUSED, BY_DELAY = "through", "around", "refused", "through, if links have their delay"
PAGES = {
    "backbone": ("houston", [AROUND, THROUGH, THROUGH]),
    "congestion": ("c", [AROUND, THROUGH]),
    "enclaves": ("leased", [THROUGH, AROUND, AROUND, REFUSED]),
    "relay": ("b", []),
    "two-path": ("b", [THROUGH, AROUND, AROUND]),
    "wireguard": ("b", [BY_DELAY, AROUND, AROUND]),
}
"""For each lab, a router to watch, and what its page says of each ping that it waits for."""


@pytest.fixture(scope="module")
def host(debian, built, tmp_path_factory):
    with docker_with_image(debian("bookworm"), built.wheel, tmp_path_factory.mktemp("docker")) as host:
        yield host


def commands_of(text):
    return "".join(re.findall(r"(?ms)^```sh\n(.*?)^```", text)).replace("\\\n", "").splitlines()


class Deployed:
    def __init__(self, host, path):
        self.host, self.path, self.lab = host, path, read_containerlab(path)
        self.routers = [name for name, node in self.lab.nodes.items() if not node.is_host]

    def __enter__(self):
        self.host.containerlab("deploy", "-t", self.path)  # After a failure, the next test gets a new daemon.
        return self

    def __exit__(self, kind, *_):
        for router in self.routers if kind else ():
            print(router, self.host.run("docker", "logs", self.container(router), check=False).stdout[-3000:])
        self.host.containerlab("destroy", "-t", self.path, "--cleanup")
        assert self.host.run("docker", "ps", "--all", "--quiet").stdout == ""

    def container(self, node):
        return f"clab-{self.lab.name}-{node}"

    def run(self, node, line, **options):
        if line.endswith("&"):
            # After any pause iperf3 catches up in a burst, which would pass the critical threshold.
            self.run(node, "tc qdisc replace dev eth1 root tbf rate 6800kbit burst 6k latency 50ms")
            detached = f"exec >/dev/null 2>&1; docker exec {self.container(node)} {line}"
            return self.host.run("sh", "-c", detached)
        return self.host.run(
            "sh", "-c", f"docker exec {self.container(node)} {line}", timeout_s=60, **options
        )

    def status(self, router):
        return json.loads(self.run(router, "bestqos show status --json").stdout)

    def await_convergence(self):
        def converged(router):
            status = self.status(router)
            assert status["converged"] and status["destinations"] >= len(self.routers) - 1, status
            assert status["warnings"] == []

        for router in self.routers:
            eventually(lambda router=router: converged(router), 90)

    def link(self, a, b, state):
        ends = next((one.a, one.b) for one in self.lab.links if {one.a.node, one.b.node} == {a, b})
        for end in ends:
            if state == "cut":
                self.run(end.node, f"tc qdisc replace dev {end.interface} root blackhole")
            elif end.node == a:
                self.run(a, f"ip link set {end.interface} {state}")

    def ping(self, node, line, watched):
        before = self.status(watched)["counters"].get("swapped", 0)
        done = self.run(node, line, check=False)
        if done.returncode:
            return REFUSED if "Packet filtered" in done.stdout else done.stdout + done.stderr
        return THROUGH if self.status(watched)["counters"].get("swapped", 0) - before >= 3 else AROUND


def test_the_image_routes_as_the_manual_runs_it(host, tmp_path):
    """Two routers on a Docker network, which reach each other's loopback only through the domain."""
    section = (ROOT / "docs/install.md").read_text().partition("## In a container")[2]
    (line,) = (line for line in commands_of(section) if line.startswith("docker run"))
    host.run("docker", "network", "create", "--internal", "core")
    try:
        for number in (1, 2):
            (tmp_path / f"{number}").mkdir()
            (tmp_path / f"{number}/bestqosd.toml").write_text(
                f"[router]\nid = 'r{number}'\nprefixes = ['10.255.0.{number}/32', 'fd00::{number}/128']\n"
                "authentication = 'none'\n[interface.eth0]\n"
            )
            mine = line.replace("--name ams", f"--name r{number}").replace("$PWD/ams", f"{tmp_path}/{number}")
            host.run("sh", "-c", mine)
            for address in (f"10.255.0.{number}/32", f"fd00::{number}/128"):
                host.run("docker", "exec", f"r{number}", "ip", "address", "add", address, "dev", "lo")
        for address in ("10.255.0.2", "fd00::2"):
            eventually(lambda to=address: host.run("docker", "exec", "r1", "ping", "-c1", "-W1", to), 60)
        assert json.loads(host.run("docker", "exec", "r1", "bestqos", "doctor", "--json").stdout)["ok"]
        host.run("docker", "stop", "r2")
        assert "forwarding state removed" in host.run("docker", "logs", "r2").stderr
    finally:
        host.run("docker", "rm", "--force", "r1", "r2")
        host.run("docker", "network", "rm", "core")


def test_every_lab_is_listed():
    assert set(PAGES) == {path.parent.name for path in ROOT.glob("containerlab/*/*.clab.yml")}


@pytest.mark.parametrize("name", PAGES)
def test_a_lab_does_what_its_page_says(host, name):
    watched, fates = PAGES[name]
    up, *lines, down = commands_of((ROOT / "containerlab" / name / "README.md").read_text())
    assert down == f"bestqos lab down {name}"
    fates = iter(fates)
    with Deployed(host, ROOT / up.removeprefix("bestqos lab up ")) as lab:
        lab.await_convergence()
        delayed = "netem" in lab.run(watched, "tc qdisc show").stdout
        for line in lines:
            if link := re.fullmatch(rf"bestqos lab link {name} (\S+) (\S+) (\S+)", line):
                lab.link(*link.groups())
                continue
            node, command = re.fullmatch(rf"bestqos lab exec {name} (\S+) -- (.+)", line).groups()
            if command.startswith("ping") and not command.endswith("&"):
                fate = next(fates)
                allowed = {fate} if fate != BY_DELAY else {THROUGH} if delayed else {THROUGH, AROUND}
                await_fate(lab, node, command, watched, allowed)
            else:
                lab.run(node, command)
            if "--daemon" in command:
                eventually(lambda node=node: lab.run(node, "ss -Hltn sport = 5201").stdout)
        assert next(fates, None) is None


def await_fate(lab, node, command, watched, allowed):
    def check():
        assert lab.ping(node, command, watched) in allowed, command

    eventually(check, 30)


def test_a_generated_lab_forwards_between_all_its_hosts(host, tmp_path):
    (tmp_path / "made.csv").write_text(
        "source,target,delay,kind\nSão Paulo,b,2ms,\nb,c,3ms,wireguard\nc,d,1ms,\nd,São Paulo,20ms,\n"
    )
    run("bestqos", "lab", "generate", tmp_path / "made.csv", "-o", tmp_path)
    with Deployed(host, tmp_path / "made.clab.yml") as lab:
        lab.await_convergence()
        eventually(lambda: all(lab.status(router)["neighbors"] == 2 for router in lab.routers))
        assert lab.status("b")["authenticated"]
        for router in lab.routers:
            for address in (f"{net}2" for n in (1, 2, 3, 4) for net in (f"10.0.{n}.", f"fd00:{n}::")):
                lab.run(f"{router}-host", f"ping -c 1 -w 10 {address}")
        for node in lab.lab.nodes:
            (settings,) = json.loads(host.run("docker", "inspect", lab.container(node)).stdout)
            added = {name.removeprefix("CAP_") for name in settings["HostConfig"]["CapAdd"]}
            assert not settings["HostConfig"]["Privileged"]
            assert added == ({"NET_ADMIN", "SYS_ADMIN"} if node in lab.routers else {"NET_ADMIN"})
