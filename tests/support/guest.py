"""A virtual machine that runs this machine's programs on the distribution's own kernel, which has MPLS.

The guest sees the host's files through a throwaway overlay, and has no network. It is emulated, since
nested virtualisation is rarely reliable, so everything in it is about fifteen times slower.
"""

import fcntl
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from tests.support.machine import ROOT, require, require_root, require_tools

SHARE_VARIABLE = "BESTQOS_GUEST_SHARE"
"""In the guest, this names the one directory whose changes the host sees."""

_MODULES = (
    "virtio_pci 9pnet_virtio 9p overlay veth bridge mpls_router mpls_iptunnel mpls_gso sch_ingress cls_bpf "
    "crc32c_generic nf_tables nft_ct nft_log nft_limit nft_reject_inet nft_fib_inet nf_conntrack_netlink "
    "nfnetlink_log nft_objref cls_basic cls_flower em_meta act_csum act_gact act_mirred act_mpls act_pedit "
    "act_skbedit sch_fq vxlan ip_gre ip6_gre ip6_tunnel ipvlan cls_u32 nft_fwd_netdev sch_htb "
    "wireguard ipip sit ppp_async sch_cake sch_fq_codel sch_tbf"
)
_MACHINES = {
    "x86_64": ("qemu-system-x86_64", "ttyS0", ()),
    "aarch64": ("qemu-system-aarch64", "ttyAMA0", ("-machine", "virt", "-cpu", "cortex-a72")),
}
# Linux patches its own code, through a breakpoint, as tc and nftables hooks come and go. With a thread for
# each processor, QEMU before 8.1 may keep a translation of that breakpoint, and the guest then spins on it.
# Two processors on one thread are safe, but slower than one, since each waits for the other's turn to end.
_PROCESSORS = "1"
# Without no_timer_check, a guest that the host holds up early in its boot finds no timer and panics.
# Level 5 puts the kernel's stack traces on the console.
# With norandmaps, a program lies at the same addresses in each process, so QEMU can reuse its translation.
_KERNEL_OPTIONS = (
    "loglevel=5 panic=-1 no_timer_check mitigations=off init_on_alloc=0 cryptomgr.notests norandmaps"
)
_INIT = """#!/busybox sh
/busybox mkdir -p /bin /host /scratch /new
/busybox --install -s /bin
for module in /modules/*; do insmod $module; done
plan9="-t 9p -o trans=virtio,version=9p2000.L,msize=512000"
mount $plan9,ro,cache=loose host /host
mount -t tmpfs scratch /scratch
mkdir /scratch/upper /scratch/work
mount -t overlay -o lowerdir=/host,upperdir=/scratch/upper,workdir=/scratch/work root /new
mount -t proc proc /new/proc
mount -t sysfs sys /new/sys
mount -t devtmpfs dev /new/dev
mkdir /new/dev/pts
mount -t devpts pts /new/dev/pts
mount -t tmpfs run /new/run
mkdir /new/run/share
mount $plan9 share /new/run/share
chroot /new /bin/sh /run/share/command >/new/run/share/output 2>&1
echo $? >/new/run/share/status
sync
poweroff -f
"""


class Outcome(NamedTuple):
    status: int | None
    """None if the command did not finish."""
    output: str


def run_in_guest(command, share, timeout_s, environment=None, kernel_from=Path("/")):
    """Boot, run the command from the top of the checkout, and power off.

    `kernel_from` is the root of a Debian or Ubuntu system, whose package lists name the kernel. The guest
    writes that kernel's version to `release` in the share.
    """
    require_root()
    require(platform.machine() in _MACHINES, f"no guest is defined for {platform.machine()}")
    qemu, console, options = _MACHINES[platform.machine()]
    require_tools(qemu, "busybox", "apt-get", "dpkg-deb", "depmod", "modprobe", "cpio")
    kernel, initramfs = _boot_files(kernel_from)

    variables = {"PATH": os.environ["PATH"], "LANG": "C.UTF-8", "HOME": "/run", SHARE_VARIABLE: "/run/share"}
    settings = [f"{name}={value}" for name, value in (variables | (environment or {})).items()]
    line = shlex.join(["env", *settings, *map(str, command)])
    (share / "command").write_text(
        f"uname -r >/run/share/release; cd {shlex.quote(str(ROOT))} && exec {line}\n"
    )
    arguments = [
        # It takes longest, and cannot use a second processor to catch up. Linux may share time by session.
        *("sh", "-c", 'echo -10 2>/dev/null >/proc/self/autogroup; exec nice -n -10 "$@"', "sh"),
        *(qemu, *options, "-accel", "tcg", "-smp", _PROCESSORS, "-m", "1536"),
        *(
            "-nodefaults",
            "-nic",
            "none",
            "-display",
            "none",
            "-no-reboot",
            "-serial",
            f"file:{share}/console",
        ),
        *("-kernel", kernel, "-initrd", initramfs),
        *("-append", f"console={console} {_KERNEL_OPTIONS}"),
        *("-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"),
        *("-virtfs", f"local,path={share},mount_tag=share,security_model=none"),
    ]
    try:
        remarks = subprocess.run(
            arguments, capture_output=True, text=True, timeout=timeout_s, start_new_session=True
        ).stderr
    except subprocess.TimeoutExpired:
        remarks = f"the guest was stopped after {timeout_s} s"
    status, output, log = (_text(share / name) for name in ("status", "output", "console"))
    return Outcome(int(status), output) if status else Outcome(None, "\n".join([output, log, remarks]))


def _text(path):
    return path.read_text(errors="replace") if path.exists() else ""


def _output(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{command}: {done.stderr}"
    return done.stdout


def _kernel_packages(system):
    """The versioned packages behind the distribution's usual kernel: Debian's name first, then Ubuntu's."""
    architecture = _output("dpkg", "--print-architecture").strip()
    packages = set()
    for usual in (f"linux-image-{architecture}", "linux-image-generic"):
        waiting = [usual]
        while waiting:
            listing = subprocess.run(
                ["apt-cache", f"-oDir={system}", "depends", "--important", waiting.pop()],
                capture_output=True,
                text=True,
                env=os.environ | {"LC_ALL": "C"},
            ).stdout
            found = set(re.findall(r"Depends: (linux-(?:image|binary|modules)\S*-\d+\.\d+\S*)", listing))
            waiting += found - packages
            packages |= found
        if packages:
            break
    require(packages, "apt knows of no kernel package; run apt-get update")
    return sorted(packages)


def _boot_files(system):
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "bestqosd")
    release = (system / "usr/lib/os-release").read_text()
    recipe = hashlib.sha256((_MODULES + _INIT + release).encode()).hexdigest()[:12]
    kernel, initramfs = cache / f"guest-{recipe}.kernel", cache / f"guest-{recipe}.initramfs"
    cache.mkdir(parents=True, exist_ok=True)
    with open(cache / "guest.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not initramfs.exists():
            with tempfile.TemporaryDirectory(dir=cache) as directory:
                work = Path(directory)
                _output("apt-get", f"-oDir={system}", "download", *_kernel_packages(system), cwd=work)
                for package in work.glob("*.deb"):
                    _output("dpkg-deb", "--extract", package, work / "tree")
                shutil.copy(next(path for path in work.rglob("vmlinuz*") if path.is_file()), kernel)
                _pack_initramfs(work).rename(initramfs)
    return kernel, initramfs


def _pack_initramfs(work):
    tree, root = work / "tree", work / "root"
    if not (tree / "lib").exists():
        (tree / "lib").symlink_to("usr/lib")
    (release,) = (path.name for path in (tree / "lib/modules").iterdir())
    _output("depmod", "--basedir", tree, release)
    # Not every kernel has every one of these as a module, so modprobe's status means little.
    listing = subprocess.run(
        ["modprobe", "-C", "/dev/null", "-d", tree, "-S", release, "--show-depends", "-a", *_MODULES.split()],
        capture_output=True,
        text=True,
    ).stdout
    (root / "modules").mkdir(parents=True)
    for position, module in enumerate(
        dict.fromkeys(re.findall(r"^insmod (.+\.ko\S*)", listing, re.MULTILINE))
    ):
        unpack = {".xz": ["xz", "-dc"], ".zst": ["zstd", "-dc"]}.get(Path(module).suffix, ["cat"])
        with open(root / f"modules/{position:03}.ko", "wb") as unpacked:
            subprocess.run([*unpack, module], stdout=unpacked, check=True)
    shutil.copy(shutil.which("busybox"), root / "busybox")
    (root / "init").write_text(_INIT)
    (root / "init").chmod(0o755)
    names = "\n".join(str(path.relative_to(root)) for path in sorted(root.rglob("*")))
    _output("cpio", "--create", "--format=newc", "--file", work / "initramfs", input=names, cwd=root)
    return work / "initramfs"
