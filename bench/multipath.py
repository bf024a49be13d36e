"""48 CUBIC transfers between two hosts over several paths, against their sum. It needs root.

    python -m bench.multipath [--seconds N]

"Alone" is the same transfers over one path of the sum's rate, in the same run. Both count TCP's payload,
which is at most 0.954 of a link's rate.
"""

import argparse

from tests.support.crowds import Crowd
from tests.support.labs import Lab

TRANSFERS = ("-P", 48, "-C", "cubic", "-O", 2)
DEFAULT = '[[class]]\nname = "default"\n'
SPREAD = DEFAULT + "spread = true\n"


def fan(*rates_mbps: int, to: str = "d") -> str:
    return "".join(f"a,m{n},2ms,{rate}Mbit\nm{n},{to},2ms,{rate}Mbit\n" for n, rate in enumerate(rates_mbps))


CASES = (
    ("three equal paths", fan(20, 20, 20), DEFAULT, "a", 60),
    ("three equal paths, in transit", "s,a,1ms,1Gbit\n" + fan(20, 20, 20), DEFAULT, "s", 60),
    ("10, 20 and 40 with spread", fan(10, 20, 40), SPREAD, "a", 70),
    (
        "two of three share a link, with spread",
        fan(20, 20, to="x") + "x,d,2ms,20Mbit\na,y,5ms,20Mbit\ny,d,5ms,20Mbit\n",
        SPREAD,
        "a",
        40,
    ),
)


def start(links: str, policy: str) -> Lab:
    return Lab.start("source,target,delay,bandwidth\n" + links, policy)


def fail_one_of_four() -> None:
    with start("s,a,1ms,1Gbit\n" + fan(*[100] * 4), DEFAULT) as lab:
        for source, link in (("a", ("a", "m0")), ("s", ("m0", "d"))):
            with Crowd(lab, source, "d", 48, rate=4800) as crowd:
                crowd.wait(100)
                before = crowd.links()
                lab.link(*link, "down")
                crowd.wait(300)
            flows = [
                one for one in zip(before, crowd.links(), crowd.lost(), strict=True) if link not in one[0]
            ]
            moved, lost = sum(old != new for old, new, _ in flows), sum(lost for _, _, lost in flows)
            print(
                f"from {source}, {' - '.join(link)} fails: of {len(flows)} other flows {moved} moved;"
                f" they lost {lost} of {len(flows) * crowd.rounds} packets,"
                f" and its own {sum(crowd.lost()) - lost}"
            )
            lab.link(*link, "up")
            lab.wait_converged()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=int, default=10)
    seconds = parser.parse_args().seconds
    print(f"{'':40}{'Mbit/s':>8}{'of sum':>8}{'of alone':>10}  shares")
    for name, links, policy, source, sum_mbps in CASES:
        with start(links, policy) as lab:
            shared = lab.throughput_mbps(source, "d", seconds=seconds, options=TRANSFERS)
            group = lab.request("a", "explain", destination="d")["classes"][0]["group"]
        with start(fan(sum_mbps), policy) as lab:
            alone = lab.throughput_mbps("a", "d", seconds=seconds, options=TRANSFERS)
        shares = " ".join(f"{one['share']:.0%}" for one in group)
        print(f"{name:40}{shared:8.1f}{shared / sum_mbps:8.3f}{shared / alone:10.3f}  {shares}", flush=True)
    fail_one_of_four()


if __name__ == "__main__":
    main()
