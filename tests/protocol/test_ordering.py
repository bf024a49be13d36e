import math

import pytest

from bestqosd.protocol.fib import Action, Changes, NextHop, Push, Steering, Swap
from bestqosd.protocol.ordering import HOLD_S, Ordering

VIA = NextHop(2, "fe80::1", bytes(6))
PUSH, SWAP = Push.to(VIA, (16,), 1496), Swap.to(VIA, 16)
A, B = (1, "10.0.1.0/24"), (1, "10.0.2.0/24")


async def divert_nothing(routes):
    return set()


@pytest.fixture
async def holding():
    ordering = Ordering(divert_nothing)
    assert not any(await ordering.arrange(Changes(routes={A: None}), False, 0))
    return ordering


async def test_new_labels_go_ahead_of_routes_and_old_ones_are_removed_after_them():
    ahead, rest = await Ordering(divert_nothing).arrange(Changes({20: SWAP, 21: None}, {A: PUSH}), False, 0)
    assert ahead == Changes({20: SWAP})
    assert rest == Changes({20: SWAP, 21: None}, {A: PUSH})


async def test_a_route_that_is_found_again_is_never_removed(holding):
    assert (await holding.arrange(Changes(routes={A: PUSH}), False, HOLD_S / 2))[1].routes == {A: PUSH}
    assert holding.deadline == math.inf
    assert not any(await holding.arrange(Changes(), False, 1))


async def test_further_losses_do_not_put_off_the_first(holding):
    assert not any(await holding.arrange(Changes(routes={B: Action.REFUSE}), False, HOLD_S / 2))
    assert holding.deadline == HOLD_S
    assert (await holding.arrange(Changes(), False, HOLD_S))[1].routes == {A: None, B: Action.REFUSE}


@pytest.mark.parametrize(
    ("strict", "fields"),
    [
        (True, {}),
        (False, {"sweep": True}),
        (False, {"inputs": frozenset()}),
        (False, {"steering": Steering({}, 1, 1)}),
    ],
)
async def test_nothing_waits_in_a_step_that_vouches_for_the_routes(holding, strict, fields):
    ahead, rest = await holding.arrange(Changes({20: SWAP}, {B: Action.REFUSE}, **fields), strict, 0)
    assert not ahead
    assert rest.routes == {A: None, B: Action.REFUSE}


async def test_a_diverted_route_is_written_when_the_hold_ends():
    async def divert_a(routes):
        return {A}

    ordering = Ordering(divert_a)
    assert (await ordering.arrange(Changes(routes={A: PUSH, B: PUSH}), False, 0))[1].routes == {B: PUSH}
    assert (await ordering.arrange(Changes(), False, HOLD_S))[1].routes == {A: PUSH}
