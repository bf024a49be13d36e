"""What a duplicated call loses, and hears twice, when one of its two paths fails. It needs root.

    python -m bench.failures.duplication [--seconds 5] [--link first|second]

An IPv4 and an IPv6 call of 1,000 datagrams a second each go over two paths of two links. A link of one path
is cut, or loses 10% each way, and is then mended while the calls go on. The paths' delays are 2 ms apart, and
then 200 ms. Each fault has a new lab, and comes only once a capture has shown both calls on both paths.
"""

import argparse
import itertools
import time

from bench.failures.protection import FAR_PATH, NEAR_PATH, Link, links_in_use, two_paths, wait_until_protected
from tests.support.flows import StreamResult
from tests.support.labs import EF, Lab
from tests.support.waiting import eventually

RATE, CALL_BYTES = 1000, 172
MENDED_S = 3
POLICY = """
    [[class]]
    name = "voice"
    match = "IP.dscp == EF"
    duplicate = true
"""
PATHS = {"shorter": NEAR_PATH, "longer": FAR_PATH}
FAULTS = {
    "cut": lambda lab, link: lab.link(*link, "cut"),
    "loses 10%": lambda lab, link: lab.set_loss(*link, "10%"),
}


def calls_during(fault: str, link: Link, apart_ms: int, seconds: float) -> list[StreamResult]:
    options = {"rate": RATE, "size": CALL_BYTES, "dscp": EF, "limit_s": seconds + 120}
    with Lab.start(two_paths(1, 1 + apart_ms // 2), POLICY) as lab:
        wait_until_protected(lab)
        with lab.stream("a", "d", **options) as ipv4, lab.stream("a", "d", family=6, **options) as ipv6:
            for call in (ipv4, ipv6):
                eventually(lambda call=call: links_in_use(lab, call) == {*NEAR_PATH, *FAR_PATH})
            FAULTS[fault](lab, link)
            time.sleep(seconds)
            lab.link(*link, "up")
            time.sleep(MENDED_S)
    return [ipv4.result, ipv6.result]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--seconds", type=float, default=5, help="of each fault; a cut of 4 ends the adjacency"
    )
    parser.add_argument("--link", choices=("first", "second"), default="first", help="of the path that fails")
    arguments = parser.parse_args()
    print("| Paths apart, ms | Path | Fault | Family | Sent | Lost | Heard twice |")
    print("|---" * 7 + "|")
    for apart_ms, path, fault in itertools.product((2, 200), PATHS, FAULTS):
        link = PATHS[path][arguments.link == "second"]
        calls = calls_during(fault, link, apart_ms, arguments.seconds)
        for family, call in zip(("IPv4", "IPv6"), calls, strict=True):
            cells = (apart_ms, path, fault, family, call.sent, call.lost, call.duplicates)
            print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
