"""A counter and its time must belong together, however the reading is held up."""

from types import SimpleNamespace

import pytest

from bestqosd.daemon import sampling

BYTES_PER_S = 1_000_000


@pytest.mark.parametrize(
    "waits_s",
    [[(0, 0)], [(0.2, 0), (0, 0)], [(0, 0.2), (0, 0)], [(0.2, 0), (0, 0.2), (0, 0)], [(0.2, 0)] * 3],
    ids=["at once", "before", "after", "both", "always for the lock"],
)
def test_a_sample_has_the_time_of_its_counter(waits_s, monkeypatch):
    clock = SimpleNamespace(now=100.0, monotonic=lambda: clock.now, thread_time=lambda: 7.0)
    monkeypatch.setattr(sampling, "time", clock)
    left = list(waits_s)

    def read():
        before_s, after_s = left.pop(0)
        sent = round((clock.now + before_s) * BYTES_PER_S)
        clock.now += before_s + after_s
        return {1: sent}

    sample = sampling.timed_sample(read)
    assert sample.sent_bytes == {1: round(sample.at * BYTES_PER_S)}
    assert not left
