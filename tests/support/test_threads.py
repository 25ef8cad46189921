import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vfp_cli.support.threads import Deferred, by_rows, for_each, in_background, using_threads


@given(st.integers(1, 40), st.integers(1, 3))
def test_every_row_is_worked_on_with_its_partner(rows, threads):
    first, second = np.random.default_rng(rows).normal(size=(2, rows, 3))
    with using_threads(threads):
        ours = by_rows(np.subtract, first, second, work=10**6)
    np.testing.assert_array_equal(ours, first - second)


def test_a_helper_shares_the_callers_error_state():
    both, states = threading.Barrier(2, timeout=60), []

    def work(piece):
        both.wait()
        states.append(np.geterr()["over"])

    with using_threads(2), np.errstate(over="raise"):
        for_each(work, 2)
    assert states == ["raise", "raise"]


def test_a_task_goes_to_a_helper_after_the_next_shared_work():
    begun = threading.Event()
    with using_threads(2):
        task = Deferred(lambda: begun.set() or threading.current_thread(), True)
        assert not begun.is_set()
        for_each(abs, 2)
        assert begun.wait(60)
        assert task.result() is not threading.current_thread()


@pytest.mark.parametrize("threads", [1, 2, 4])
def test_background_tasks_run_once_in_order_and_raise_their_errors(threads):
    done = []

    def run():
        with using_threads(threads), in_background(True) as give:
            for number in range(20):
                give(lambda number=number: done.append(number))
                for_each(abs, number % 3)
            give(lambda: 1 / 0)

    with pytest.raises(ZeroDivisionError):
        run()
    assert done == list(range(20))
