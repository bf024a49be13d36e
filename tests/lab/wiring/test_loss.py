"""Random loss, and faults in one direction, with real frames and no daemon."""

import socket
from contextlib import suppress

import pytest

from tests.support.labs import bare_cable
from tests.support.machine import require_root, require_tools
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

MPLS, SO_RCVBUFFORCE = 0x8847, 33
LABELLED = b"\xff" * 6 + b"\x02" * 6 + MPLS.to_bytes(2) + (1000 << 12 | 0x140).to_bytes(4)
FRAMES = 1000


@pytest.fixture(params=[True, False], ids=["impaired", "plain"])
def lab(request):
    require_root()
    require_tools("ip", "tc", "ping")
    with bare_cable(request.param, (1000, 2000), 1_000_000) as lab:
        yield lab


def arriving(lab, source, target):
    """The numbers of the labelled frames that get through. The direction must not lose everything."""
    numbers = []

    def last_has_come():
        sender.send(LABELLED + FRAMES.to_bytes(2))
        with suppress(BlockingIOError):
            while True:
                numbers.append(int.from_bytes(receiver.recv(64, socket.MSG_DONTWAIT)[len(LABELLED) :]))
        return FRAMES in numbers

    with (
        lab.inside(source),
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sender,
    ):
        sender.bind(("eth1", 0))
        with lab.inside(target), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as receiver:
            receiver.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 8 << 20)
            receiver.bind(("eth1", MPLS))
            for number in range(FRAMES):
                sender.send(LABELLED + number.to_bytes(2))
            eventually(last_has_come, interval_s=0.005)
    return set(numbers) - {FRAMES}


def test_loss_is_random_in_the_directions_named_until_the_link_is_mended(lab):
    lab.set_loss("a", "b", "20%")
    samples = [arriving(lab, *ends) for ends in ("ab", "ab", "ba")]
    # Each margin is six standard deviations.
    assert [len(sample) for sample in samples] == pytest.approx([800] * 3, abs=76)
    assert len(samples[0] & samples[1]) == pytest.approx(640, abs=91)

    lab.set_loss("b", "a", "50%", one_way=True)
    lab.set_loss("a", "b", "0", one_way=True)
    assert len(arriving(lab, "b", "a")) == pytest.approx(500, abs=95)
    assert len(arriving(lab, "a", "b")) == FRAMES

    lab.set_loss("a", "b", "100%")
    assert not lab.ping("a", "b", count=1, wait_s=0.1)
    lab.link("a", "b", "up")
    assert len(arriving(lab, "a", "b")) == len(arriving(lab, "b", "a")) == FRAMES


def test_each_direction_is_cut_and_mended_by_itself(lab):
    def only_passes(source, target):
        assert lab.status()["links"][0]["cut_from"] == [target]
        assert len(arriving(lab, source, target)) == FRAMES
        assert not lab.ping("a", "b", count=1, wait_s=0.1)

    lab.link("b", "a", "cut", one_way=True)
    only_passes("a", "b")
    lab.link("a", "b", "cut", one_way=True)
    assert lab.status()["links"][0]["cut_from"] == ["a", "b"]
    lab.link("b", "a", "up", one_way=True)
    only_passes("b", "a")
    lab.link("a", "b", "up")
    eventually(lambda: lab.ping("a", "b", count=1, wait_s=0.3))
