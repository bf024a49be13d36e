"""What the data plane needs from a machine, and what to do about each lack. No check changes anything."""

import errno
import os
import socket
from functools import cache
from pathlib import Path
from typing import NamedTuple

from pyroute2.netlink.rtnl import RTM_DELROUTE, RTM_GETRULE

from bestqosd.forwarding.ebpf.program import OBJECT_FILE, Program
from bestqosd.forwarding.names import ORIGINALS_TABLE, ROUTE_PROTOCOL
from bestqosd.forwarding.shared import sysctls
from bestqosd.forwarding.shared.route_store import MPLS_ENCAPSULATION
from bestqosd.netlink.dumps import dump_each
from bestqosd.netlink.messages import number
from bestqosd.netlink.routes import RTA_TABLE, RTMSG
from bestqosd.netlink.sockets import Netlink

_LOAD_MODULES = (
    "run `modprobe -a mpls_router mpls_iptunnel mpls_gso` on the host "
    "(Ubuntu keeps them in linux-modules-extra-$(uname -r))"
)


class Lack(NamedTuple):
    problem: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.problem}: {self.remedy}"


def _delete_nothing(netlink: Netlink, extra: bytes = b"") -> int | None:
    """The error from deleting a route that never exists tells how far the kernel got."""
    body = RTMSG.pack(socket.AF_INET, 0, ROUTE_PROTOCOL, 0, 0) + number(RTA_TABLE, ORIGINALS_TABLE) + extra
    refusal = netlink.send([(RTM_DELROUTE, 0, body)]).get(0)
    return refusal.errno if refusal else None


def common_lack(netlink: Netlink) -> Lack | None:
    if _delete_nothing(netlink) == errno.EPERM:
        return Lack(
            "changing routes needs CAP_NET_ADMIN", "run as root, or give the container that capability"
        )
    if not os.path.exists("/proc/sys/net/ipv6"):
        return Lack("the kernel has no IPv6, which neighbours speak", "boot without ipv6.disable=1")
    try:
        for family in (socket.AF_INET, socket.AF_INET6):
            list(dump_each(RTM_GETRULE, bytes([family]).ljust(RTMSG.size, b"\0")))
    except OSError:
        return Lack(
            "the kernel has only one routing table",
            "use one built with CONFIG_IP_MULTIPLE_TABLES and CONFIG_IPV6_MULTIPLE_TABLES",
        )
    for setting, value in sysctls.ESSENTIAL.items():
        path = sysctls.path(setting, sysctls.ALL)
        if sysctls.read(setting) != value and not os.access(path, os.W_OK, effective_ids=True):
            return Lack(
                f"{path} is read-only", f"set it to {value} beforehand, or use a privileged container"
            )
    return None


def has_mpls() -> bool:
    return os.path.exists("/proc/sys/net/mpls")


def kernel_lack(netlink: Netlink) -> Lack | None:
    if not has_mpls():
        return Lack("the kernel has no MPLS routing (mpls_router)", _LOAD_MODULES)
    if _delete_nothing(netlink, MPLS_ENCAPSULATION) == errno.EOPNOTSUPP:
        return Lack("the kernel cannot push labels (mpls_iptunnel)", _LOAD_MODULES)
    if not (Path("/sys/module/mpls_gso").exists() or _is_built_in(b" mpls_gso_segment")):
        return Lack("the kernel cannot segment labelled packets (mpls_gso)", _LOAD_MODULES)
    if not os.access("/proc/sys/net/mpls/platform_labels", os.W_OK, effective_ids=True):
        return Lack("/proc/sys/net/mpls is read-only", "use a privileged container")
    return None


@cache
def _is_built_in(symbol: bytes) -> bool:
    """A built-in module shows only among the kernel's many symbols. Where they are hidden, hope."""
    try:
        with open("/proc/kallsyms", "rb") as symbols:
            return not symbols.readline() or any(symbol in line for line in symbols)
    except OSError:
        return True


def try_loading() -> Lack | None:
    try:
        Program({}).close()
    except OSError as error:
        return ebpf_lack(error)
    return None


def ebpf_lack(error: OSError) -> Lack:
    """Explain why the label switch did not load."""
    if not OBJECT_FILE.exists():
        return Lack(f"the label switch was not built ({OBJECT_FILE} is missing)", "install bestqosd again")
    if error.errno == errno.ELIBACC:
        return Lack("libbpf.so.1 is not installed", "run `apt-get install libbpf1`")
    if error.errno in (errno.EPERM, errno.EACCES):
        return Lack(
            "loading eBPF programs is not permitted",
            "run as root, outside any user namespace, and give a container CAP_SYS_ADMIN",
        )
    return Lack(
        f"the kernel refuses the label switch ({error.strerror})",
        "use Linux 6.1 or later, built with CONFIG_BPF_SYSCALL",
    )
