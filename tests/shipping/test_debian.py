"""The Debian package under real systemd, as the middle one of three routers."""

import json
import re
import shutil
import tomllib
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from bestqosd import __version__
from bestqosd.lab.system.namespaces import set_sysctls
from bestqosd.toml_text import toml_text
from tests.releases import installs
from tests.shipping.installed import METRICS, POLICY, quic_hello
from tests.shipping.sandbox import Sandbox, run
from tests.support.labs import Lab
from tests.support.machine import ROOT, require_tools
from tests.support.waiting import eventually

pytestmark = [pytest.mark.netns, pytest.mark.timeout(1200)]

CONFIG = "etc/bestqosd/bestqosd.toml"
APT = ("env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "--yes", "--no-install-recommends")


class Machine:
    """A booted system, whose only network is the lab's."""

    def __init__(self, root, sandbox):
        self.root = root
        self._pid = sandbox.await_process("systemd")
        eventually(Path("/proc", self._pid, "root/run/systemd/private").exists, 60)
        self.run("systemctl", "is-system-running", "--wait", check=False)

    def run(self, *command, **options):
        environment = {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin", "HOME": "/root", "LANG": "C.UTF-8"}
        return run("nsenter", "--target", self._pid, "--all", *command, env=environment, **options)

    def unit(self, name):
        return self.run("systemctl", "show", "--value", "--property", name, "bestqosd").stdout.strip()

    def show(self, subject):
        return json.loads(self.run("bestqos", "show", subject, "--json").stdout)

    def journal(self):
        return self.run("journalctl", "--unit", "bestqosd", "--output", "cat").stdout

    def await_routing(self):
        def routing():
            status = self.show("status")
            return status["converged"] and not status["restarting"] and status["neighbors"] == 2

        eventually(routing, 90)

    def files(self):
        listing = self.run("find", "/etc", "/run", "/usr", "/var", "-ipath", "*bestqos*").stdout
        return set(listing.splitlines())


@contextmanager
def booted(root, lab, directory):
    require_tools("systemd-nspawn")
    command = [
        *("env", "SYSTEMD_NSPAWN_API_VFS_WRITABLE=network"),
        *("systemd-nspawn", "--register=no", "--keep-unit", "--boot", "--directory", root, "--console=pipe"),
        *("--network-namespace-path=/proc/self/ns/net", "--resolv-conf=off", "--link-journal=no"),
        *("--capability=CAP_NET_ADMIN,CAP_BPF,CAP_PERFMON", "--system-call-filter=bpf"),
    ]
    with Sandbox(directory, *command, netns=lab.netns("b")) as sandbox:
        machine = Machine(root, sandbox)
        try:
            yield machine
        except BaseException:
            print(machine.journal()[-6000:])
            raise


@contextmanager
def losing_nothing(lab):
    """Through the router, and to and from its own host, in both families."""
    with ExitStack() as stack:
        streams = [
            stack.enter_context(lab.stream(source, target, family=family, rate=200, limit_s=600))
            for source, target in ("ac", "ca", "bc", "ab")
            for family in (4, 6)
        ]
        yield
        for stream in streams:
            stream.wait(200)
    for stream in streams:
        stream.assert_lossless()


def successor(deb, directory):
    """The same package as a later version, with another sample configuration."""
    tree = directory / "later"
    run("dpkg-deb", "--raw-extract", deb, tree)
    control = tree / "DEBIAN/control"
    control.write_text(control.read_text().replace(f"Version: {__version__}", f"Version: {__version__}.1"))
    with (tree / "usr/share/bestqosd/bestqosd.toml").open("a") as sample:
        sample.write("# Something new.\n")
    with next(tree.rglob("dist-packages/bestqosd/__init__.py")).open("a") as module:
        module.write('__version__ += ".1"\n')
    run("dpkg-deb", "-Zgzip", "--build", tree, directory / "later.deb")
    return directory / "later.deb"


def configure(root, lab, **changes):
    document = tomllib.loads(lab.config_path("b").read_text())
    for key in ("socket", "state"):
        del document["router"][key]
    (root / CONFIG).parent.mkdir(exist_ok=True)
    shutil.copy(lab.config_path("b").parent / document["key"][0]["file"], root / "etc/bestqosd/key1")
    document["key"][0]["file"] = "key1"
    document["router"] |= changes
    (root / CONFIG).write_text(toml_text(document))


def classes_from_the_worker(machine, lab):
    """The unit's restrictions must allow Scapy's worker too."""
    with lab.socket(lab.host("b")) as sender:
        sender.sendto(quic_hello(), (lab.address(lab.host("c")), 443))
    return {flow["class"] for flow in machine.show("flows")["flows"] if flow["by_worker"]}


def kernel_state(machine):
    lines = ("nft list tables", "ip route", "ip -br link", "tc qdisc", "cat /proc/sys/net/ipv4/ip_forward")
    return [machine.run(*line.split()).stdout for line in lines]


@pytest.fixture(params=["bookworm", "trixie"])
def root(request, debian, built, tmp_path):
    """Has systemd, and in apt's cache what the package depends on."""
    root = debian(request.param)
    shutil.copy(built.deb, root / "root/first.deb")
    shutil.copy(successor(built.deb, tmp_path), root / "root/later.deb")
    run("chroot", root, *APT, "install", "systemd")
    run("chroot", root, *APT, "install", "--download-only", "/root/first.deb")
    return root


@pytest.fixture
def lab():
    with Lab.start("source,target\na,b\nb,c\n", POLICY, impair=False) as lab:
        lab.stop("b")
        set_sysctls(lab.netns("b"), {"net.ipv4.ip_forward": 0, "net.ipv6.conf.all.forwarding": 0})
        yield lab


def test_lintian_reports_no_error(built):
    require_tools("lintian")
    run("lintian", "--fail-on", "error", built.deb)


def test_it_installs_routes_reloads_restarts_upgrades_and_purges(root, lab, tmp_path):
    with booted(root, lab, tmp_path) as machine:
        assert machine.run("sh", "-c", "which gcc kill", check=False).stdout == ""
        machine.run(*APT, "install", "/root/first.deb")
        assert (machine.unit("ActiveState"), machine.unit("UnitFileState")) == ("inactive", "disabled")
        assert (root / CONFIG).read_text() == (ROOT / "etc/bestqosd.toml").read_text()
        assert not lab.ping("a", "c", count=1, wait_s=1)
        untouched = kernel_state(machine)

        configure(root, lab)
        machine.run("systemctl", "enable", "--now", "bestqosd")
        machine.await_routing()
        eventually(lambda: lab.ping("a", "c") and lab.ping("c", "a", family=6))
        assert {one["id"] for one in machine.show("neighbors")["neighbors"]} == {"a", "c"}
        assert machine.show("status")["warnings"] == []
        eventually(lambda: "names" in classes_from_the_worker(machine, lab))
        assert "bestqosd_events_total" in machine.run("python3", "-c", METRICS).stdout

        with losing_nothing(lab):
            first = machine.unit("MainPID")
            configure(root, lab, max_routes="many")
            assert machine.run("systemctl", "reload", "bestqosd", check=False).returncode
            eventually(lambda: "max_routes" in machine.journal())
            configure(root, lab, max_routes=7)
            machine.run("systemctl", "reload", "bestqosd")
            eventually(lambda: machine.show("config")["config"]["router"]["max_routes"] == 7)
            assert machine.unit("MainPID") == first

            machine.run("systemctl", "restart", "bestqosd")
            machine.await_routing()
            second = machine.unit("MainPID")
            assert second != first

            written = (root / CONFIG).read_text()
            configure(root, lab, max_routes="many")
            refused = machine.run(*APT, "install", "/root/later.deb", check=False)
            assert refused.returncode and "max_routes" in refused.stdout + refused.stderr
            assert machine.unit("MainPID") == second
            (root / CONFIG).write_text(written)
            machine.run("dpkg", "--configure", "bestqosd")
            machine.await_routing()
            assert machine.show("status")["version"] == f"{__version__}.1"

            machine.run(*APT, "install", "--allow-downgrades", "/root/first.deb")
            machine.await_routing()
            machine.run(*APT, "install", "/root/later.deb")
            machine.await_routing()
            assert machine.show("status")["version"] == f"{__version__}.1"
            assert (root / CONFIG).read_text() == written

            machine.run("systemctl", "kill", "--kill-whom=main", "--signal=KILL", "bestqosd")
            eventually(lambda: machine.unit("NRestarts") == "1")
            machine.await_routing()

        assert "read-only" not in machine.journal()
        purged = machine.run(*APT, "purge", "bestqosd")
        assert "warning" not in purged.stdout + purged.stderr
        assert machine.unit("LoadState") == "not-found"
        assert machine.files() == set()
        assert kernel_state(machine) == untouched
        assert not lab.ping("a", "c", count=1, wait_s=1)


def test_it_brings_completion_manual_pages_and_labs(root, lab, tmp_path):
    run("chroot", root, *APT, "install", "man-db", "zsh")
    with booted(root, lab, tmp_path) as machine:
        machine.run(*APT, "install", "/root/first.deb")
        for section, page in ((1, "bestqos"), (5, "bestqosd.toml"), (8, "bestqosd")):
            assert f"{page.upper()}({section})" in machine.run("man", section, page).stdout
        # Debian 12's rich is older than the bundled Typer asks for, so Typer must not use it.
        assert "Commands:" in machine.run("bestqos", "lab", "--help").stdout
        assert "Error: No such option" in machine.run("bestqos", "lab", "up", "-x", check=False).stderr
        complete = (
            ". /usr/share/bash-completion/completions/bestqos; COMP_WORDS=(bestqos show nei); COMP_CWORD=2; "
            '$(complete -p bestqos | grep -o "_bestqos\\w*") bestqos; echo "${COMPREPLY[@]}"'
        )
        assert machine.run("bash", "-c", complete).stdout == "neighbors\n"
        known = "autoload compinit; compinit -u -D; print $_comps[bestqos]"
        assert machine.run("zsh", "-fc", known).stdout == "_bestqos\n"
        assert (root / "usr/share/doc/bestqosd/CHANGELOG.md").exists()
        (root / "root/pair.csv").write_text("source,target\nx,y\n")
        machine.run("bestqos", "lab", "up", "/root/pair.csv", "--no-impair")
        assert (
            "y"
            in machine.run(
                "bestqos", "lab", "exec", "pair", "x", "--", "bestqos", "show", "neighbors"
            ).stdout.split()
        )


@pytest.mark.parametrize("root", ["bookworm"], indirect=True)
def test_the_changelog_leads_from_the_first_release_to_the_package_without_loss(root, lab, tmp_path):
    require_tools("python3.11")
    source = installs.release(installs.RELEASES[0]).source
    run("chroot", root, *APT, "install", "python3", "nftables", "libbpf1")
    run("chroot", root, "python3", "-m", "venv", "--without-pip", "/opt/old")
    packages = root / "opt/old/lib/python3.11/site-packages"
    run("uv", "pip", "install", "--no-cache", "--python", "python3.11", "--target", packages, source)
    for name in ("bestqos", "bestqosd"):
        script = (packages / "bin" / name).read_text().partition("\n")[2]
        (root / "usr/local/bin" / name).write_text(f"#!/opt/old/bin/python\n{script}")
        (root / "usr/local/bin" / name).chmod(0o755)
    shutil.copy(source / "etc/bestqosd.service", root / "etc/systemd/system")
    (root / "root/first.deb").rename(root / "bestqosd_new.deb")
    (root / "etc/apt/apt.conf.d/unattended").write_text(
        'APT::Get::Assume-Yes "1";\nAPT::Install-Recommends "0";\n'
    )
    configure(root, lab)
    written = (root / CONFIG).read_text()
    section = (ROOT / "CHANGELOG.md").read_text().partition("### Upgrading from 0.1.0")[2]

    with booted(root, lab, tmp_path) as machine:
        machine.run("systemctl", "enable", "--now", "bestqosd")
        machine.await_routing()
        assert machine.show("status")["version"] == "0.1.0"
        with losing_nothing(lab):
            machine.run("sh", "-ec", re.search(r"(?s)```sh\n(.*?)```", section)[1])
            machine.await_routing()
        assert machine.show("status")["version"] == __version__
        assert (machine.unit("UnitFileState"), (root / CONFIG).read_text()) == ("enabled", written)
