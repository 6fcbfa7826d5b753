"""BLAS's threads around overlapping fits, and joblib's backends."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
import threadpoolctl

import varma
from varma import _parallel as parallel
from varma._parallel import _OneBlasThread, workers

# It runs in a new process: in this one, the suite's own limit is in control of BLAS.
OVERLAP = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
import varma
from varma._parallel import one_blas_thread as limit

def sizes():
    return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

def on(thread, function):
    return thread.submit(function).result()

first, second = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
before = on(first, sizes)
for leaves, stays in [(first, second), (second, first)]:
    on(first, limit.__enter__)
    on(second, limit.__enter__)
    on(leaves, lambda: varma.fit(varma.datasets.nile(), order=(1, 0)))
    on(leaves, limit.__exit__)
    assert on(stays, sizes) == {1}
    on(stays, limit.__exit__)
    assert on(first, sizes) == on(second, sizes) == before
with threadpool_limits(1):
    assert sizes() == {1}, "a thread that has fitted keeps control of BLAS"
"""


@pytest.mark.slow
def test_overlapping_fits_hold_blas_to_one_thread_and_then_restore_it(monkeypatch):
    if not any(one["user_api"] == "blas" for one in threadpoolctl.threadpool_info()):
        assert sys.platform == "darwin", "threadpoolctl does not find NumPy's BLAS"
        pytest.skip("threadpoolctl cannot limit Accelerate")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    run = subprocess.run([sys.executable, "-c", OVERLAP], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


class LimitPerThread(threading.local):
    """A library like MKL."""

    size = 4

    def get_num_threads(self):
        return self.size

    def set_num_threads(self, size):
        self.size = size


def test_a_limit_that_belongs_to_a_thread_is_set_and_restored_by_each():
    limit, library = _OneBlasThread(), LimitPerThread()
    limit._control()
    limit._libraries = [library]
    with ThreadPoolExecutor(1) as other:
        with limit:
            other.submit(limit.__enter__).result()
            assert (library.size, other.submit(library.get_num_threads).result()) == (1, 1)
        assert (library.size, other.submit(library.get_num_threads).result()) == (4, 1)
        other.submit(limit.__exit__).result()
        assert other.submit(library.get_num_threads).result() == 4


@pytest.mark.parametrize("hint", [{}, {"prefer": "threads"}, {"require": "sharedmem"}])
def test_a_configured_number_of_jobs_alone_gives_as_many_threads(hint):
    both = threading.Barrier(2, timeout=60)
    with joblib.parallel_config(n_jobs=2, **hint):
        outcomes = parallel.run(lambda _: both.wait(), range(2), "", None, False)
    assert sorted(outcomes.results.values()) == [0, 1]


def test_the_argument_overrides_the_configured_number_of_jobs():
    with joblib.parallel_config(n_jobs=2):
        outcomes = parallel.run(lambda _: threading.get_ident(), range(4), "", 1, False)
    assert set(outcomes.results.values()) == {threading.get_ident()}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_the_multiprocessing_backend_gives_the_serial_results(model, y, fit):
    def estimator(data):
        return varma.fit(data, order=(1, 0))

    def studies():
        return (
            varma.monte_carlo(model, estimator, 100, 4, rng=0).estimates,
            varma.backtest(y, estimator, start=y.index[-4]).to_frame(),
            fit.irf(2, bands="bootstrap", rng=0, draws=4).lower,
        )

    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        processes = parallel.run(lambda _: os.getpid(), range(4), "", None, False).results
        study, backtest, lower = studies()
    assert len(processes) == 4
    assert os.getpid() not in processes.values()
    serial = studies()
    pd.testing.assert_frame_equal(study, serial[0], check_exact=True)
    pd.testing.assert_frame_equal(backtest, serial[1], check_exact=True)
    np.testing.assert_array_equal(lower, serial[2])


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs processor affinity")
def test_all_processors_are_those_that_the_process_may_use():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert workers(-1) == 1
    finally:
        os.sched_setaffinity(0, allowed)


@pytest.mark.parametrize("n_jobs", [np.int64(-1), np.int8(-2), np.uint8(2)])
def test_the_number_of_jobs_may_be_a_numpy_integer(n_jobs):
    assert workers(n_jobs) == joblib.effective_n_jobs(int(n_jobs))
    assert parallel.run(abs, [-1, -2], "", n_jobs, False).results == {0: 1, 1: 2}


FORK = """
import os
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info
import varma
from varma._parallel import one_blas_thread as limit

def sizes():
    return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

def holds_in_a_child(check):
    if not (child := os.fork()):
        os._exit(0 if check() else 1)
    return os.waitpid(child, 0)[1] == 0

def is_restored_on_leaving():
    inside = sizes()
    limit.__exit__()
    return inside == {1} and sizes() == before

before, other = sizes(), ThreadPoolExecutor(1)
other.submit(limit.__enter__).result()
assert holds_in_a_child(lambda: sizes() == before)
with limit:
    assert holds_in_a_child(is_restored_on_leaving)
other.submit(limit.__exit__).result()
assert sizes() == before
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs fork, and a BLAS with a limit")
def test_a_fork_during_another_threads_fit_gives_the_child_its_blas_threads(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    run = subprocess.run([sys.executable, "-c", FORK], capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stderr
