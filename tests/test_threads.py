import threading

import pytest

from trapfit._base import in_threads


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_nested_results_keep_their_order(threads):
    def row(i):
        return list(in_threads(lambda j: (i, j), range(7), threads))

    assert list(in_threads(row, range(4), threads)) == [[(i, j) for j in range(7)] for i in range(4)]


def test_a_thread_that_has_run_out_of_work_helps_the_other():
    both_busy = threading.Barrier(2, timeout=30)

    def meet(_):
        both_busy.wait()
        return threading.get_ident()

    _, used = in_threads(lambda count: set(in_threads(meet, range(count), 1)), [0, 2], 2)
    assert len(used) == 2


def test_an_error_in_nested_work_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        list(in_threads(lambda count: list(in_threads(lambda j: 1 / (j - 5), range(count), 1)), [0, 9], 2))
