from bestqosd.daemon.chores import Chores


def test_a_slow_chore_takes_the_wake_ups_of_a_quick_one():
    chores, runs, wake_ups = Chores(), [], []
    chores.add(lambda: 3)
    chores.add(lambda: runs.append(wake_ups[-1]) or 10)
    while chores.deadline < 30:
        wake_ups.append(max(0, chores.deadline))
        chores.run(wake_ups[-1])
    assert (wake_ups, runs) == (list(range(0, 30, 3)), [0, 9, 18, 27])


def test_a_busy_daemon_does_not_run_a_chore_much_more_often():
    chores, runs = Chores(), []
    chores.add(lambda: runs.append(True) or 4)
    for tick in range(301):
        chores.run(tick / 10)
    assert len(runs) == 11
