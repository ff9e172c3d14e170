import threading
import time

import pytest

from trapfit._base import in_threads, on_cores, with_help


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_nested_results_keep_their_order(threads):
    def row(i):
        return with_help(lambda j: (i, j), range(7))

    assert list(in_threads(row, range(4), threads)) == [[(i, j) for j in range(7)] for i in range(4)]


def test_a_thread_that_has_run_out_of_work_helps_the_other():
    both_busy = threading.Barrier(2, timeout=30)

    def meet(_):
        both_busy.wait()
        return threading.get_ident()

    _, used = in_threads(lambda count: set(with_help(meet, range(count))), [0, 2], 2)
    assert len(used) == 2
    with on_cores(2):
        assert len(set(with_help(meet, range(2)))) == 2


def test_no_thread_helps_unless_it_was_asked_for():
    def identities():
        return set(with_help(lambda _: time.sleep(0.01) or threading.get_ident(), range(4)))

    with on_cores(2):
        pass
    with on_cores(1):
        assert identities() == {threading.get_ident()}
    assert identities() == {threading.get_ident()}


def test_an_error_in_nested_work_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        list(in_threads(lambda count: with_help(lambda j: 1 / (j - 5), range(count)), [0, 9], 2))
