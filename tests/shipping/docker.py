"""A Docker daemon of the tests' own, which has built the image from containerlab/Dockerfile."""

import re
import sys
from contextlib import contextmanager

from tests.shipping.sandbox import Sandbox, run
from tests.support.machine import ROOT, require_tools
from tests.support.waiting import eventually

DOCKERFILE = ROOT / "containerlab/Dockerfile"

# containerlab insists on /proc/modules, which a kernel without loadable modules lacks. This gives it an
# empty one, among links to the rest of /proc and to the containers that it is about to start.
_WITH_PROC_MODULES = """
if [ ! -e /proc/modules ]; then
    mkdir -p /run/proc
    mount --rbind /proc /run/proc
    mount -t tmpfs proc /proc
    { seq -f /run/proc/%.0f $$ $(($$ + 20000)); printf '%s\\n' /run/proc/*; } | sort -u | xargs ln -s -t /proc
    : >/proc/modules
fi
exec containerlab "$@"
"""


class Host:
    """The machine as the daemon sees it, for `docker` and `containerlab` to run in."""

    def __init__(self, sandbox):
        self._pid = sandbox.await_process("dockerd")
        eventually(lambda: self.run("docker", "info"), 60)

    def run(self, *command, **options):
        inside = ("nsenter", "--target", self._pid, "--mount", "--net", "--pid", "--cgroup", f"--wdns={ROOT}")
        # Nothing may lead the client to another daemon, or containerlab to look for a newer release.
        settings = ("DOCKER_HOST=unix:///run/docker.sock", "CLAB_VERSION_CHECK=disable")
        settings += ("HOME=/run", "CLAB_LABDIR_BASE=/run")
        return run(*inside, "env", "-u", "DOCKER_CONTEXT", *settings, *command, **options)

    def containerlab(self, *arguments):
        require_tools("containerlab")
        return self.run("unshare", "--mount", "sh", "-ec", _WITH_PROC_MODULES, "sh", *arguments)


def _stock(base, wheel):
    """The daemon has no network, so the base holds what the build would download."""
    lists = re.findall(r"--no-install-recommends \\\n([^\\\n]+)", DOCKERFILE.read_text())
    run("chroot", base, "apt-get", "install", "-yd", "--no-install-recommends", *" ".join(lists).split())
    choice = ("--only-binary=:all:", "--python-version=3.11", "--constraint", ROOT / "requirements.lock")
    run(sys.executable, "-m", "pip", "download", *choice, "--dest", base / "wheels", wheel)
    (base / "etc/pip.conf").write_text("[global]\nno-index = true\nfind-links = /wheels\n")
    (base / "etc/apt/apt.conf.d/no-retries").write_text('Acquire::Retries "0";\n')


@contextmanager
def docker_with_image(base, wheel, directory):
    """`base` is the root of a minimal Debian 12."""
    require_tools("dockerd", "docker", "iptables")
    _stock(base, wheel)
    run("tar", "--create", "--file", directory / "base.tar", "--directory", base, ".")
    (directory / "daemon.json").write_text("{}")
    command = ("dockerd", "--config-file", directory / "daemon.json", "--data-root", directory / "data")
    try:
        with Sandbox(directory, *command, "--exec-opt", "native.cgroupdriver=cgroupfs") as sandbox:
            host = Host(sandbox)
            host.run("docker", "import", directory / "base.tar", "base")
            options = ("--network=none", "--build-arg=BASE=base", "--tag=bestqosd", "--file", DOCKERFILE)
            host.run("docker", "build", *options, ".")
            yield host
    finally:
        run("rm", "-rf", "--one-file-system", directory)
