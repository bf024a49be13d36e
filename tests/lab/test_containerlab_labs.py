"""Each lab in containerlab/ shows what its page says, and other containerlab files run too."""

import subprocess
import sys

import pytest

from bestqosd.lab.design.sources import read_blueprint
from bestqosd.lab.generate import generate
from tests.support.labs import AF41, EF, Lab
from tests.support.machine import ROOT, require_root, require_tools
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns


def shipped(name, **options):
    require_tools("ping")
    return Lab.start(ROOT / "containerlab" / name / f"{name}.clab.yml", **options)


def assert_round_trip(lab, source, target, expected_ms, **options):
    def close():
        least_ms = min(lab.ping(source, target, count=5, **options), default=0)
        assert expected_ms - 0.1 <= least_ms < expected_ms + 3

    eventually(close)


def level(lab, router, interface):
    interfaces = lab.request(router, "show interfaces")["interfaces"]
    return next(each["level"] for each in interfaces if each["name"] == interface)


def test_two_path():
    with shipped("two-path") as lab:
        assert lab.config_path("a") == ROOT / "containerlab/two-path/configs/a.toml"
        assert "qdisc noqueue 0: root" in lab.run("a", "tc", "qdisc", "show", "dev", "eth1").stdout
        assert (lab.address("d-host"), lab.address("d-host", 6)) == ("10.0.4.2", "fd00:4::2")
        for family in (4, 6):
            paths = ["".join(lab.path("a", "d", dscp=dscp, family=family)) for dscp in (EF, AF41, 0)]
            assert paths == ["abd", "acd", "acd"]
        assert_round_trip(lab, "a", "d", 8, dscp=EF)
        assert_round_trip(lab, "a", "d", 40, dscp=AF41)
        lab.link("a", "b", "down")
        assert_round_trip(lab, "a", "d", 40, dscp=EF)
        lab.link("a", "b", "up")
        assert_round_trip(lab, "a", "d", 8, dscp=EF)


def test_enclaves():
    leased, public = ["office", "leased", "servers"], ["office", "public", "servers"]
    with shipped("enclaves") as lab:
        assert lab.address("servers-host") == "10.0.4.2"
        for family in (4, 6):
            paths = [lab.path(host, "servers", family=family) for host in ("office-host", "finance", "guest")]
            assert paths == [leased, leased, public]
        assert_round_trip(lab, "finance", "servers", 8)
        assert_round_trip(lab, "guest", "servers", 40)
        lab.link("office", "leased", "down")
        lab.wait_converged()
        assert lab.path("office-host", "servers") == public
        assert lab.trace("finance", "servers") == (False, [])


def test_congestion():
    def links(flow):
        with lab.capture() as capture:
            flow.wait(20)
        return {head + tail for head, tail in capture.links(flow.marker)}

    with shipped("congestion") as lab:
        assert_round_trip(lab, "a", "d", 8)
        with lab.stream("a", "d", rate=560, size=1400) as load:
            eventually(lambda: level(lab, "a", "eth1") == "deflecting")
            eventually(lambda: lab.path("a", "d") == ["a", "c", "d"])
            assert_round_trip(lab, "a", "d", 20)
            assert lab.path("a", "d", dscp=EF) == ["a", "b", "d"]
            assert links(load) == {"ab", "bd"}
        eventually(lambda: lab.path("a", "d") == ["a", "b", "d"])
        with lab.stream("a", "d", rate=800, size=1400) as load:
            eventually(lambda: links(load) == {"ac", "cd"})


def test_relay():
    def route(dscp):
        arrived, crossings = lab.trace("a", "e", dscp=dscp)
        assert arrived
        return "a" + "".join(crossing.tail for crossing in crossings), len(crossings[0].labels)

    with shipped("relay") as lab:
        assert lab.address("e-host") == "10.0.5.2"
        eventually(lambda: route(AF41) == ("abce", 2))
        assert (route(EF), route(0)) == (("ace", 1), ("abcde", 1))
        with lab.stream("a", "e", dscp=AF41) as stream:
            stream.wait(100)
        assert 12 <= min(stream.result.delays_ms) < 15


def test_backbone():
    ends = "los-angeles", "chicago"
    with shipped("backbone") as lab:
        assert lab.address("chicago-host") == "10.0.2.2"
        assert lab.path(*ends, dscp=EF)[1:-1] == ["sunnyvale", "denver", "kansas-city", "indianapolis"]
        assert lab.path(*ends)[1:-1] == ["houston", "kansas-city", "indianapolis"]
        assert_round_trip(lab, *ends, 39, dscp=EF)
        assert_round_trip(lab, *ends, 42.4)
        lab.link("denver", "kansas-city", "cut")
        eventually(lambda: "houston" in (lab.path(*ends, dscp=EF) or ()))


def test_wireguard():
    require_tools("wg", "wireguard-go")

    def delays_ms(dscp):
        with lab.stream("a", "c", dscp=dscp, rate=200) as stream:
            stream.wait(20)
        return min(stream.result.delays_ms)

    with shipped("wireguard") as lab:
        assert {link["kind"] for link in lab.status()["links"]} == {"wireguard"}
        assert sorted(lab.run("a", "wg", "show", "interfaces").stdout.split()) == ["wg1", "wg2"]
        assert lab.ping("a", "c", family=6)
        eventually(lambda: 10 <= delays_ms(EF) < 30 <= delays_ms(0))
        lab.link("a", "b", "cut", "wg1")
        eventually(lambda: min(lab.ping("a", "c", dscp=EF, wait_s=0.5), default=0) >= 60)
    assert not lab.running.places.directory.exists()


def test_options_apply_to_a_copy_of_a_bound_configuration(tmp_path):
    (tmp_path / "net.csv").write_text("source,target\nSão Paulo,b\n")
    topology = generate(read_blueprint(tmp_path / "net.csv"), tmp_path / "lab")
    before = (tmp_path / "lab/configs/b.toml").read_text()
    with Lab.start(topology, '[[class]]\nname = "dns"\nmatch = "UDP.dport == 53"', dataplane="ebpf") as lab:
        assert [each["name"] for each in lab.request("b", "show classes")["classes"]] == ["dns", "default"]
        assert lab.request("b", "show status")["dataplane"] == "ebpf"
        assert lab.request("b", "show neighbors")["neighbors"][0]["id"] == "São Paulo"
        assert lab.ping("b", "S-o-Paulo")
    assert (tmp_path / "lab/configs/b.toml").read_text() == before


def test_a_file_without_configurations_gets_them_and_keeps_its_hosts(tmp_path):
    (tmp_path / "bare.clab.yml").write_text("""
name: bare
topology:
  nodes:
    r1: {kind: linux, exec: [ip address add 192.0.2.1/24 dev e9]}
    r2: {kind: linux}
    pc:
      kind: linux
      labels: {bestqos.role: host}
      sysctls: {net.ipv4.ip_default_ttl: 99, kernel.panic: 1}
      exec: [ip address add 192.0.2.2/24 dev eth1, ip link delete eth0, ip route add default via 192.0.2.1]
  links:
    - {endpoints: ["r1:e1-1", "r2:eth1"], mtu: 9000, vars: {delay: 3ms}}
    - endpoints: ["r1:e9", "pc:eth1"]
""")
    with Lab.start(tmp_path / "bare.clab.yml") as lab:
        assert lab.status()["routers"]["r1"]["host"]["address"] == "192.0.2.2"
        assert_round_trip(lab, "pc", "r2", 6)
        assert lab.run("r1", "cat", "/sys/class/net/e1-1/mtu").stdout == "9000\n"
        assert lab.run("pc", "cat", "/proc/sys/net/ipv4/ip_default_ttl").stdout == "99\n"
        notes = " ".join(lab.running.blueprint.notes)
        assert "kernel.panic" in notes and "ip link delete eth0" in notes


def test_the_demo_measures_both_paths_and_a_shaped_call_and_cleans_up():
    require_root()
    require_tools("ping", "iperf3")
    command = [sys.executable, "-m", "scripts.demo"]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as demo:
        *rows, plain, shaped = [line.split() for line in demo.stdout if line.rstrip().endswith("Mbit/s")]
    assert demo.returncode == 0
    assert [row[0] + ":" + "".join(row[2:7:2]) for row in rows] == [
        *("voice:abd", "video:acd", "default:acd"),
        *("voice:acd", "voice:abd"),
    ]
    assert float(rows[0][-2]) < 11 < float(rows[1][-2])
    assert (plain[0], shaped[0], shaped[-5]) == ("the", "shape", "0")
    assert float(shaped[-9]) < float(plain[-9]), "the call's median delay"
    assert f"bq-demo-{demo.pid}@" not in subprocess.check_output(["ip", "netns"], text=True)
