"""Stops after every single write to the kernel, which a stream of packets could only hope to catch."""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from bestqosd.forwarding.shared import libbpf
from bestqosd.netlink import sockets
from tests.forwarding.traffic import Flow
from tests.forwarding.triangle import V4, V6


@contextmanager
def after_each_write(check):
    checks = []

    def checking(write):
        def write_then_check(*arguments):
            result = write(*arguments)
            checks.append(check())
            return result

        return write_then_check

    with ExitStack() as patches:
        patches.enter_context(patch.object(sockets, "BATCH", 1))
        patches.enter_context(patch.object(libbpf.Map, "put_all", return_value=False))
        for owner, name in ((sockets.Netlink, "_exchange"), (libbpf.Map, "put"), (libbpf.Map, "delete")):
            patches.enter_context(patch.object(owner, name, checking(getattr(owner, name))))
        yield
    assert checks


@contextmanager
def never_interrupted(network, ends=(("left", "right"), ("right", "left"), ("a", "c"))):
    with ExitStack() as stack:
        flows = [stack.enter_context(Flow(network, *pair, family)) for pair in ends for family in (V4, V6)]

        def check():
            assert all(flow.deliver(timeout_s=5) for flow in flows)

        with after_each_write(check):
            yield
