"""Tasks come back in order, fill the progress bar exactly, and stop when they are not wanted."""

import _thread
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from pymc_moms.common.tasks import MAX_PENDING, keep_going, workers


def until_stopped(began=None):
    if began:
        began()
    deadline = time.monotonic() + 60
    while keep_going() and time.monotonic() < deadline:
        time.sleep(0.001)
    return "timed out" if keep_going() else "stopped"


def test_results_come_in_the_order_of_the_tasks():
    def first_is_slow(number):
        time.sleep(0.2 * (number == 0))
        return number

    count = 2 * MAX_PENDING + 1
    with workers(None, 3) as pool:
        assert list(pool.map(first_is_slow, zip(range(count)))) == list(range(count))


def test_each_task_advances_the_bar_by_its_size_whatever_it_reports():
    steps = []
    with workers(None, 2) as pool:
        list(pool.map(keep_going, [(0,), (4,), (10,)], steps.append, size=10))
    assert sum(steps) == 30 and 4 in steps


def test_a_failure_stops_the_tasks_before_it():
    ends = []
    tasks = [(lambda: ends.append(until_stopped()),), (lambda: 1 / 0,)]
    with pytest.raises(ZeroDivisionError), workers(None, 2) as pool:
        list(pool.map(lambda call: call(), tasks))
    assert ends == ["stopped"]


@pytest.mark.parametrize("own_threads", [True, False])
def test_ctrl_c_keeps_what_was_made(own_threads, interruptible):
    release = threading.Event()

    def press():
        time.sleep(0.2)
        _thread.interrupt_main()
        assert own_threads or release.wait(60)

    tasks = [(lambda: "done",), (lambda: until_stopped(press),), (lambda: "never begun",)]
    with ThreadPoolExecutor(1) as executor, workers(None if own_threads else executor, 1) as pool:
        results = pool.map_until_interrupted(lambda call: call(), tasks, lambda _: None, 1)
        release.set()
    assert results == ["done", "stopped"][: 1 + own_threads]
