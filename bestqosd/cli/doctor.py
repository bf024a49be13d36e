"""`bestqos doctor`: what this machine lacks, and how to get it.

Features are tried rather than guessed from versions, inside a network namespace that lasts only as
long as the examination. Without the privilege to make one, only the checks that just look are run.
Given a configuration, it also looks for conflicts with it, in the caller's own namespace.
"""

import asyncio
import ctypes
import os
import platform
import subprocess
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import typer

from bestqosd.cli.flags import JsonFlag
from bestqosd.cli.output import print_json, printable, say
from bestqosd.cli.tables import print_table
from bestqosd.errors import BestqosError
from bestqosd.tools import find_tool

_CLONE_NEWNET = 0x40000000
_ROUTER, _LABS, _CONFIGURATION = "a router", "labs", "this configuration"
_TOOLS = (("nft", "nftables", _ROUTER), ("ip", "iproute2", _LABS), ("tc", "iproute2", _LABS))
_NFT_FEATURES = (
    (
        "nftables",
        _ROUTER,
        "fib saddr type local meta priority set 1 reject",
        "nf_tables nft_fib_inet nft_reject_inet",
    ),
    ("connection tracking", "deflection and payload rules", "ct mark set 1", "nft_ct"),
    ("packet copies", "payload rules", "limit rate 1/second log group 1", "nft_limit nft_log nfnetlink_log"),
)


class Check(NamedTuple):
    name: str
    needed_for: str
    ok: bool
    problem: str | None = None
    remedy: str | None = None


def doctor(
    config: Annotated[
        Path | None, typer.Option("--config", "-c", help="Also say what here would fight this configuration.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Say what this machine lacks and how to get it.

    Exits with 1 if it cannot be a router, or conflicts.
    """
    conflicts = _conflicts(config) if config else []
    # unshare() moves only the calling thread, and the new namespace ends when that thread does.
    with ThreadPoolExecutor(1) as thread:
        checks = thread.submit(lambda: list(_examine())).result()
    working = {check.name for check in checks if check.ok}
    dataplane = next((name for name in ("kernel", "ebpf") if f"{name} data plane" in working), None)
    ready = dataplane is not None and all(check.ok for check in checks if check.needed_for == _ROUTER)
    if as_json:
        summary = {"ok": ready and not conflicts, "dataplane": dataplane, "kernel": platform.release()}
        print_json(summary | {"checks": [check._asdict() for check in checks + conflicts]})
    else:
        rows = ((check.name, "ok" if check.ok else "MISSING", check.needed_for) for check in checks)
        print_table(("Check", "Result", "Needed for"), rows)
        for check in checks:
            if not check.ok:
                _print_problem(check, "To get it")
        for check in conflicts:
            _print_problem(check, "Remedy")
        verdict = f"can be a router, with the {dataplane} data plane" if ready else "cannot be a router yet"
        print()
        say(f"This machine (Linux {platform.release()}) {verdict}.")
        if config:
            count = {0: "no findings", 1: "1 finding"}.get(len(conflicts), f"{len(conflicts)} findings")
            say(f"It has {count} for {config}.")
    if conflicts or not ready:
        raise typer.Exit(1)


def _print_problem(check: Check, caption: str) -> None:
    """The remedy is left on one line, since it may hold a command to be copied."""
    print()
    say(f"{check.name}: {check.problem}.")
    print(f"  {caption}: {printable(check.remedy)}.")


def _conflicts(path: Path) -> list[Check]:
    from bestqosd.config import load_config
    from bestqosd.conflicts import find_conflicts, needs_of

    findings = find_conflicts(needs_of(load_config(path)))
    return [Check(one.kind, _CONFIGURATION, False, one.problem, one.remedy) for one in findings]


def _examine() -> Iterator[Check]:
    # Imported here so that other commands do not wait for pyroute2.
    from bestqosd.forwarding import requirements
    from bestqosd.netlink.sockets import Netlink

    with closing(Netlink()) as netlink:
        common, kernel = requirements.common_lack(netlink), requirements.kernel_lack(netlink)
    isolated = ctypes.CDLL(None).unshare(_CLONE_NEWNET) == 0
    with closing(Netlink()) as netlink:
        # A container's settings were made beforehand and are read-only, so a new namespace cannot get them.
        may_try = isolated and not common and not requirements.common_lack(netlink)
    yield _check("privileges and IP routing", _ROUTER, common)
    yield _dataplane("kernel", kernel, may_try)
    yield _dataplane("ebpf", requirements.try_loading(), may_try)
    for tool, package, purpose in _TOOLS:
        lack = None if find_tool(tool) else (f"{tool} is not installed", f"run `apt-get install {package}`")
        yield _check(f"{tool} command", purpose, lack)
    lack = "making one needs CAP_SYS_ADMIN", "run as root, which also tries more features"
    yield _check("network namespaces", _LABS, None if isolated else lack)
    if isolated:
        yield from _nftables()
        yield from _link_emulation()


def _check(name: str, purpose: str, lack: tuple[str, str] | None) -> Check:
    return Check(name, purpose, False, *lack) if lack else Check(name, purpose, True)


def _dataplane(name: Literal["kernel", "ebpf"], lack: tuple[str, str] | None, may_try: bool) -> Check:
    from bestqosd.forwarding import open_dataplane

    async def open_and_close() -> None:
        await (await open_dataplane(name)).close(remove=True)

    if may_try and not lack:
        try:
            asyncio.run(open_and_close())
        except BestqosError as error:
            lack = str(error), "run `modprobe -a veth sch_ingress cls_bpf` on the host"
    return _check(f"{name} data plane", "a router (either one will do)", lack)


def _nftables() -> Iterator[Check]:
    for name, purpose, rule, modules in _NFT_FEATURES if find_tool("nft") else ():
        chain = f"chain trial {{ type filter hook prerouting priority 0; {rule}; }}"
        refusal = _refusal("nft", f"table inet trial {{ {chain}; }}")
        lack = (refusal, f"run `modprobe -a {modules}` on the host") if refusal else None
        yield _check(name, purpose, lack)


def _link_emulation() -> Iterator[Check]:
    if not find_tool("tc"):
        return
    lack, add_queue = None, ("tc", "qdisc", "replace", "dev", "lo", "root")
    remedy = "run `modprobe {}` on the host, or use --no-impair"
    if _refusal(*add_queue, "htb"):
        lack = "the kernel has no HTB queue", remedy.format("sch_htb")
    elif _refusal(*add_queue, "netem") and not os.path.exists("/dev/net/tun"):
        lack = "there is neither netem nor /dev/net/tun", remedy.format("sch_netem")
    yield _check("link emulation", _LABS, lack)


def _refusal(tool: str, *arguments: str) -> str | None:
    done = subprocess.run([find_tool(tool) or tool, *arguments], capture_output=True, text=True)
    return f"{tool} says: {done.stderr.partition(chr(10))[0]}" if done.returncode else None
