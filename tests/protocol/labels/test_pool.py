from bestqosd.protocol.fib import LABEL_BLOCK as BLOCK
from bestqosd.protocol.labels.pool import LabelPool


def test_labels_are_dense_from_sixteen_and_rest_before_reuse():
    pool = LabelPool()
    assert [pool.allocate(0) for _ in range(3)] == [16, 17, 18]
    pool.free(17, rested_at=10)
    assert pool.allocate(9.9) == 19
    assert pool.allocate(10) == 17


def test_an_earlier_process_blocks_rest_and_are_passed_on_meanwhile():
    pool = LabelPool([0, 2], rested_at=10)
    first = [pool.allocate(0) for _ in range(BLOCK + 1)]
    assert first == [*range(BLOCK, 2 * BLOCK), 3 * BLOCK]
    assert pool.blocks == {0, 1, 2, 3}
    assert pool.allocate(10) == 16
    assert pool.blocks == {0, 1, 3}


def test_an_exhausted_pool_gives_nothing_until_a_label_has_rested():
    pool = LabelPool(last=16)
    pool.free(pool.allocate(0), rested_at=5)
    assert pool.allocate(4) is None
    assert pool.allocate(5) == 16
