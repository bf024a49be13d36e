"""How true an emulated cable is: its delay, idle and loaded, and its throughput beside a plain one."""

import statistics

from tests.support.labs import bare_cable


def lateness_us(lab, delay_us):
    with lab.stream("a", "b") as stream:
        stream.wait(2000)
    cuts = statistics.quantiles([delay_ms * 1000 - delay_us for delay_ms in stream.result.delays_ms], n=100)
    return f"median {cuts[49]:+.0f} us, 99th percentile {cuts[98]:+.0f} us"


def main():
    for delay_us in (100, 2000, 20_000):
        with bare_cable(True, (delay_us, delay_us), 1_000_000) as lab:
            print(f"{lab.running.impairment}, {delay_us} us: off by {lateness_us(lab, delay_us)}")
    for bandwidth_kbps in (10_000, 100_000, 500_000):
        with bare_cable(True, (2000, 2000), bandwidth_kbps) as lab:
            print(f"TCP over {bandwidth_kbps // 1000} Mbit/s: {lab.throughput_mbps('a', 'b'):.1f} Mbit/s")
    with bare_cable(True, (500, 500), 100_000_000) as slow, bare_cable(False) as plain:
        runs = [[lab.throughput_mbps("a", "b") for lab in (slow, plain)] for _ in range(3)]
    delayed, undelayed = map(statistics.median, zip(*runs, strict=True))
    print(f"TCP at most: {delayed:.0f} Mbit/s, {delayed / undelayed:.2f}x a cable with no impairment")


if __name__ == "__main__":
    main()
