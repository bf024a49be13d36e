"""Real traffic follows a link's measured delay and its load."""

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
        return interface(lab, "a", toward)["delay_us"] == pytest.approx(delay_us, rel=0.1, abs=500)

    with Lab.start(TWO_PATHS) as lab:
        for router in lab.routers:
            with lab.editing(router) as config:
                for settings in config["interface"].values():
                    if "delay" in settings:
                        settings["delay"] = "measure"
        # A delay that was never configured shows that the value is a measurement.
        lab.set_delay("a", "c", "6ms")
        eventually(lambda: measured("b", 2000) and measured("c", 6000))
        with lab.stream("a", "d", dscp=EF, rate=200) as voice:
            assert ways(lab, voice) == ["b"]
            lab.set_delay("a", "b", "30ms")
            eventually(lambda: ways(lab, voice) == ["c"], timeout_s=10)
            assert measured("b", 30_000)
        assert (voice.result.lost, voice.result.duplicates) == (0, 0)


def test_flows_step_aside_by_age_and_priority_and_stay_put_afterwards():
    def load(share):
        """Priority traffic, which stays on the link whatever happens. Its frames are 1,000 bytes."""
        return lab.stream("a", "d", dscp=EF, rate=250 * share, size=954)

    def level():
        return interface(lab, "a", "b")["level"]

    with Lab.start(TWO_PATHS) as lab, lab.stream("a", "d", rate=50) as old:
        with load(0.58) as voice:
            eventually(lambda: lab.path("a", "d") == ["a", "c", "d"])
            with lab.stream("a", "d", rate=50, family=6) as new:
                assert (level(), ways(lab, voice, old, new)) == ("deflecting", ["b", "b", "c"])
                with load(0.3):
                    eventually(lambda: ways(lab, voice, old, new) == ["b", "c", "c"])
                    assert level() == "critical"
                    with lab.stream("a", "d", rate=50) as late:
                        assert ways(lab, late) == ["c"]
        eventually(lambda: lab.path("a", "d") == ["a", "b", "d"])
        assert (level(), ways(lab, old)) == ("calm", ["c"])
        lab.link("a", "c", "down")
        eventually(lambda: lab.path("a", "d") and ways(lab, old) == ["b"])
        with load(0.88), lab.stream("a", "d", rate=50) as cornered:
            eventually(lambda: level() == "critical")
            cornered.wait(25)
            assert lab.path("a", "d") == ["a", "b", "d"]
    assert [flow.result.lost for flow in (voice, new, late, cornered)] == [0, 0, 0, 0]
