"""Fits that overlap on threads leave the process as they found it."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from sklearn.linear_model import LinearRegression
from threadpoolctl import ThreadpoolController

from pycausal import _runtime
from tests.support import frame, run

PATIENCE = 60  # seconds, so that a failure is no hang


def overlap(work):
    """Two threads each `work(pause)`. The first in is the first out, and outlives the second."""
    arrived, may_go = ([threading.Event(), threading.Event()] for _ in range(2))

    def pause_of(place):
        def pause():
            arrived[place].set()
            assert may_go[place].wait(PATIENCE)

        return pause

    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        futures, results = [], []
        for place, pool in enumerate([first, second]):
            futures.append(pool.submit(work, pause_of(place)))
            assert arrived[place].wait(PATIENCE)
        for future, event in zip(futures, may_go, strict=True):
            event.set()
            results.append(future.result())
    return results


def fit_that_calls(function):
    class Calling(LinearRegression):
        def fit(self, X, y, sample_weight=None):
            function()
            return super().fit(X, y, sample_weight)

    return run("dr_mean", frame(), outcome_model=Calling(), folds=2, n_jobs=1)


def test_overlapping_fits_hold_blas_to_one_thread_and_then_restore_it():
    blas, during = ThreadpoolController().select(user_api="blas"), set()

    def counts():
        return [each["num_threads"] for each in blas.info()]

    def work(pause):
        fit_that_calls(lambda: (pause(), during.update(counts())))

    with blas.limit():  # which restores the counts
        with ThreadPoolExecutor(1) as pool:  # a limit set here would be this thread's alone to lift
            pool.submit(blas.limit, limits=3).result()
        before = counts()
        overlap(work)
        assert counts() == before and during <= {1}


@pytest.mark.parametrize("scope", [object, threading.local])
def test_a_limit_is_held_and_restored_whether_it_is_the_processs_or_each_threads(scope):
    class Library(scope):
        num_threads = 4

        def set_num_threads(self, count):
            self.num_threads = count

    library = Library()
    serial = _runtime.OneThread(lambda: SimpleNamespace(lib_controllers=[library]))

    def work(pause):
        with serial.held():
            pause()
            during = library.num_threads
        return during, library.num_threads

    first_after = 1 if scope is object else 4
    assert overlap(work) == [(1, first_after), (1, 4)] and library.num_threads == 4


def test_a_fit_inside_the_users_own_limit_leaves_it_in_force():
    blas = ThreadpoolController().select(user_api="blas")
    with blas.limit(limits=3):
        before, during = blas.info(), []
        fit_that_calls(lambda: during.extend(each["num_threads"] for each in blas.info()))
        assert blas.info() == before and set(during) <= {1}


def test_learners_on_two_threads_keep_the_users_warning_filters():
    def as_a_forest_does(pause):
        with warnings.catch_warnings():
            warnings.resetwarnings()
            pause()

    fit_that_calls(lambda: None)  # a first import may add filters
    warnings.filterwarnings("error", "the user's own")
    before = list(warnings.filters)
    overlap(lambda pause: fit_that_calls(lambda: as_a_forest_does(pause)))
    assert warnings.filters == before
