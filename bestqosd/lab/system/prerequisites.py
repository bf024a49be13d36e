"""What a lab needs from the machine, checked before anything is built."""

import os
import shutil
from pathlib import Path

from bestqosd.errors import BestqosError

_CAPABILITIES = {"CAP_NET_ADMIN": 12, "CAP_NET_RAW": 13, "CAP_SYS_ADMIN": 21}
_PACKAGES = {
    "ip": "iproute2",
    "tc": "iproute2",
    "nft": "nftables",
    "setsid": "util-linux",
    "wg": "wireguard-tools",
    "wireguard-go": "wireguard-go",
}
_ROUTER_MEGABYTES = 40


def require_machine(*tools: str) -> None:
    status = Path("/proc/self/status").read_text()
    held = int(status.partition("CapEff:")[2].split()[0], 16)
    if missing := [name for name, bit in _CAPABILITIES.items() if not held >> bit & 1]:
        remedy = "a container must be privileged" if os.geteuid() == 0 else "run it as root, with sudo"
        raise BestqosError(f"a lab needs {', '.join(missing)} to build network namespaces; {remedy}")
    for tool in tools:
        if not shutil.which(tool):
            raise BestqosError(f"a lab needs `{tool}` on the PATH; install the {_PACKAGES[tool]} package")


def require_memory(routers: int) -> None:
    free_megabytes = int(Path("/proc/meminfo").read_text().partition("MemAvailable:")[2].split()[0]) // 1024
    if routers * _ROUTER_MEGABYTES > free_megabytes:
        raise BestqosError(
            f"{routers} routers need about {routers * _ROUTER_MEGABYTES} MB and {free_megabytes} MB is free; "
            "`bestqos sim` runs a topology of this size in one process"
        )
