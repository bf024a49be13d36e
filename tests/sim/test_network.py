from tests.support.simulated import assert_exact, build


def test_routers_that_start_in_step_write_each_push_once():
    network, written = build("a-b b-c c-d d-e e-f f-g g-h"), []
    check = network.invariants.check

    def count_and_check(machine, changes, **options):
        written.extend(changes.pushes)
        check(machine, changes, **options)

    network.invariants.check = count_and_check
    assert network.start_in_step()
    assert len(written) == 8 * 7
    assert_exact(network)
