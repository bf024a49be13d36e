"""What watching the kernel costs: a lost carrier, sampling counters, and a flood of routes.

pyroute2 does the same work in the same run, for scale. Run as root: python -m bench.kernel_watch
"""

import asyncio
import ctypes
import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from pyroute2 import AsyncIPRoute

from bestqosd.config import load_config
from bestqosd.daemon.kernel_watch import KernelWatch

CLONE_NEWNET = 0x40000000
LINKS = 4
CONFIG = '[router]\nid = "a"\nauthentication = "none"\n[[import]]\nprotocol = "bird"\n'


def ip(*commands: str) -> None:
    subprocess.run(
        ["ip", "-batch", "-"],
        input="\n".join(commands) + "\n",
        text=True,
        check=True,
        stdout=subprocess.DEVNULL,
    )


async def until(condition) -> float:
    """Returns the most processor time that one turn of the event loop took meanwhile."""
    longest = 0.0
    while not condition():
        began = time.thread_time()
        await asyncio.sleep(0)
        longest = max(longest, time.thread_time() - began)
    return longest


async def lost_carrier(watch: KernelWatch, calls: list[float]) -> None:
    times = []
    for _ in range(50):
        await until(lambda: len(watch.interfaces) == LINKS)
        ip("link set far0 down", "link show dev eth0")  # asking about a link settles its state
        calls.clear()
        began = time.thread_time()
        await until(lambda: calls)
        times.append(calls[0] - began)
        ip("link set far0 up")
    print(
        f"lost carrier to callback: median {statistics.median(times) * 1e6:.0f} us,"
        f" most {max(times) * 1e6:.0f} us"
    )


async def counters(watch: KernelWatch, peer: AsyncIPRoute) -> None:
    await until(lambda: len(watch.interfaces) == LINKS)
    began = time.thread_time()
    for _ in range(2000):
        sent = watch.tx_bytes()
    middle = time.thread_time()
    for _ in range(20):
        for index in sent:
            await peer.link("get", index=index)
    ours, theirs = (middle - began) / 2000, (time.thread_time() - middle) / 20
    print(f"counters of {LINKS} links: {ours * 1e6:.0f} us; pyroute2 takes {theirs / ours:.0f} times as long")


async def flood(watch: KernelWatch, peer: AsyncIPRoute, count: int) -> None:
    ip(*(f"route add 10.{n >> 16}.{n >> 8 & 255}.{n & 255} dev eth1 proto bird" for n in range(count)))
    began, overflows = time.monotonic(), watch.overflows
    longest = await until(lambda: len(watch.advertised) == count)
    middle = time.monotonic()
    assert len([route async for route in await peer.get_routes(family=2, table=254)]) == count
    print(
        f"{count} routes imported in {middle - began:.2f} s ({watch.overflows - overflows} overflows),"
        f" longest turn {longest * 1e3:.1f} ms; pyroute2 lists them in {time.monotonic() - middle:.2f} s"
    )
    ip("route flush proto bird")
    await until(lambda: not watch.advertised)


async def main() -> None:
    Path("/proc/sys/net/ipv6/conf/default/accept_dad").write_text("0")
    for n in range(LINKS):
        ip(f"link add eth{n} type veth peer name far{n}", f"link set eth{n} up", f"link set far{n} up")
    with tempfile.NamedTemporaryFile("w") as file:
        print(CONFIG, *(f"[interface.eth{n}]" for n in range(LINKS)), sep="\n", file=file, flush=True)
        config = load_config(file.name)
    calls: list[float] = []
    watch = KernelWatch(config, lambda: calls.append(time.thread_time()))
    await watch.start()
    async with AsyncIPRoute() as peer:
        await lost_carrier(watch, calls)
        await counters(watch, peer)
        for count in (10_000, 100_000):
            await flood(watch, peer, count)
    watch.close()


if __name__ == "__main__":
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET):
        raise SystemExit(f"cannot make a network namespace: {os.strerror(ctypes.get_errno())}")
    asyncio.run(main())
