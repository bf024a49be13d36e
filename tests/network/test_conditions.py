"""Real traffic follows a link's measured delay and its load."""

import re

import pytest

from tests.support.labs import EF, Lab
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

TWO_PATHS = """
    source,target,delay,bandwidth,cost
    a,b,2ms,2Mbit,10
    b,d,2ms,2Mbit,10
    a,c,8ms,20Mbit,20
    c,d,8ms,20Mbit,20
"""

# A level outlasts any pause of the senders, until the test shortens its stability.
STEADY_LEVELS = '[congestion]\nstability = "300s"'


def interface(lab, router, toward):
    shown = lab.request(router, "show interfaces")["interfaces"]
    return next(each for each in shown if each["name"] == lab.interface(router, toward))


def ways(lab, *flows):
    """For each flow, the routers that its packets from a are going to now."""
    with lab.capture() as capture:
        for flow in flows:
            flow.wait(3)
    return [
        "".join(sorted(tail for head, tail in capture.links(flow.marker) if head == "a")) for flow in flows
    ]


def test_voice_leaves_a_link_whose_real_delay_rises_and_loses_nothing():
    def measured(toward, delay_us):
        return interface(lab, "a", toward)["delay_us"] == pytest.approx(delay_us, rel=0.1, abs=900)

    # Wide links have room in their queues for the burst that follows a pause of the cable emulator.
    with Lab.start(re.sub(r"\d+Mbit", "1Gbit", TWO_PATHS)) as lab:
        # Delays that were never configured show that the values are measurements.
        lab.set_delay("a", "b", "1ms")
        lab.set_delay("a", "c", "6ms")
        for router in lab.routers:
            with lab.editing(router) as config:
                for settings in config["interface"].values():
                    if "delay" in settings:
                        settings["delay"] = "measure"
        eventually(lambda: measured("b", 1000) and measured("c", 6000), timeout_s=60)
        with lab.stream("a", "d", dscp=EF, rate=200) as voice:
            assert ways(lab, voice) == ["b"]
            lab.set_delay("a", "b", "30ms")
            eventually(lambda: ways(lab, voice) == ["c"], timeout_s=60)
            eventually(lambda: measured("b", 30_000), timeout_s=60)
        voice.assert_lossless()


def test_flows_step_aside_by_age_and_priority_and_stay_put_afterwards():
    def load(share):
        """Priority traffic, which stays on the link whatever happens. Its frames are 1,000 bytes."""
        return lab.stream("a", "d", dscp=EF, rate=250 * share, size=954)

    def level():
        return interface(lab, "a", "b")["level"]

    def set_stability(duration):
        for router in lab.routers:
            with lab.editing(router) as config:
                config["congestion"]["stability"] = duration

    # Load is reckoned against the configured bandwidth. With no emulated queue, only a router can lose.
    with Lab.start(TWO_PATHS, STEADY_LEVELS, impair=False) as lab, lab.stream("a", "d", rate=50) as old:
        with load(0.58) as voice:
            # Either link of the path may be the first to be found busy.
            eventually(lambda: level() == "deflecting" and lab.path("a", "d") == ["a", "c", "d"])
            with lab.stream("a", "d", rate=50, family=6) as new:
                assert (level(), ways(lab, voice, old, new)) == ("deflecting", ["b", "b", "c"])
                with load(0.4):
                    eventually(lambda: ways(lab, voice, old, new) == ["b", "c", "c"])
                    eventually(lambda: level() == "critical")
                    with lab.stream("a", "d", rate=50) as late:
                        assert ways(lab, late) == ["c"]
        set_stability("1s")
        eventually(lambda: lab.path("a", "d") == ["a", "b", "d"])
        assert (level(), ways(lab, old)) == ("calm", ["c"])
        set_stability("300s")
        lab.link("a", "c", "down")
        eventually(lambda: ways(lab, old) == ["b"])
        with load(0.98), lab.stream("a", "d", rate=50) as cornered:
            eventually(lambda: level() == "critical")
            cornered.wait(25)
            assert lab.path("a", "d") == ["a", "b", "d"]
    assert [flow.result.lost for flow in (voice, new, late, cornered)] == [0, 0, 0, 0]
