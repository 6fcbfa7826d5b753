"""Run independent tasks on threads or processes, with reproducible seeds and one BLAS thread."""

import copy
import numbers
import os
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from varma import _checks as check
from varma._errors import DataError, ResamplingWarning, VarmaError, quiet, warn
from varma._progress import bars, progress
from varma._types import Seed


class _ThreadState(threading.local):
    """One thread's nesting depth in `_OneBlasThread`, and the earlier sizes of its BLAS pools."""

    def __init__(self) -> None:
        self.depth = 0
        self.sizes: dict[Any, int] = {}


class _OneBlasThread:
    """A context that limits BLAS to one thread, as a fit's products are too small to share out.

    A BLAS library has either one limit for the process, which the last thread to leave restores, or
    a limit for each thread, which that thread restores.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._local = _ThreadState()
        self._threads = 0  # how many threads are inside the context
        self._sizes: dict[Any, int] = {}  # earlier sizes of the pools that all threads share
        self._is_shared: dict[Any, bool] = {}  # whether a library's limit is process-wide
        self._libraries: list[Any] = []
        self._limiter: Any = None
        if hasattr(os, "register_at_fork"):
            # A fork waits until no thread is halfway through a change of the limits.
            os.register_at_fork(
                before=lambda: self._lock.acquire(),
                after_in_parent=lambda: self._lock.release(),
                after_in_child=self._after_fork_in_child,
            )

    def __enter__(self) -> None:
        local = self._local
        if not local.depth:
            with self._lock, self._control():
                self._limit_to_one(local)
                self._threads += 1
        local.depth += 1

    def __exit__(self, *error: object) -> None:
        local = self._local
        local.depth -= 1
        if not local.depth:
            with self._lock, self._control():
                self._threads -= 1
                _restore_pool_sizes(local.sizes)
                if not self._threads:
                    _restore_pool_sizes(self._sizes)

    def _after_fork_in_child(self) -> None:
        """Forget the other threads, which do not exist in the child and so will never exit."""
        self._lock = threading.RLock()
        self._threads = int(self._local.depth > 0)
        if self._sizes and not self._threads:
            with self._control():
                _restore_pool_sizes(self._sizes)

    def _control(self) -> Any:
        """Return the context within which thread limits must be changed.

        threadpoolctl 3.8 ignores all threads but the first to set OpenBLAS's limit, until that
        thread leaves a limiter's block. Leaving a limiter of no libraries releases this control and
        restores nothing.
        """
        if self._limiter is None:
            from threadpoolctl import ThreadpoolController

            controller = ThreadpoolController()
            self._libraries = controller.select(user_api="blas").lib_controllers
            self._limiter = controller.select(user_api=[]).limit()
        return self._limiter

    def _limit_to_one(self, local: _ThreadState) -> None:
        """Set each BLAS library to one thread, and note the size to restore."""
        for library in self._libraries:
            size = library.get_num_threads()
            if size is None or size <= 1:
                continue
            library.set_num_threads(1)
            if library.get_num_threads() != 1:  # another of the user's threads controls the limit
                continue
            if library not in self._is_shared:
                self._is_shared[library] = _on_another_thread(library.get_num_threads) == 1
            sizes = self._sizes if self._is_shared[library] else local.sizes
            sizes[library] = size


def _restore_pool_sizes(sizes: dict[Any, int]) -> None:
    while sizes:
        library, size = sizes.popitem()
        if library.get_num_threads() == 1:  # any other limit was set by the user since
            library.set_num_threads(size)


def _on_another_thread(function: Callable[[], int]) -> int:
    answers = []
    thread = threading.Thread(target=lambda: answers.append(function()))
    thread.start()
    thread.join()
    return answers[0]


one_blas_thread = _OneBlasThread()


@contextmanager
def estimating() -> Iterator[None]:
    """Run with one BLAS thread and no NumPy warnings, and turn a LinAlgError into a DataError."""
    try:
        with one_blas_thread, np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError as error:
        raise DataError(
            f"The computation broke down ({error}): the series or their lags are too nearly "
            "collinear. Drop a series, difference the data, or lower the orders."
        ) from None


def workers(n_jobs: int | None) -> int:
    """Return the number of workers. As in joblib, None is 1, and -1 is every usable processor."""
    if isinstance(n_jobs, int | np.integer) and n_jobs < 0:
        from joblib import cpu_count

        return max(1, int(cpu_count()) + 1 + int(n_jobs))
    return 1 if n_jobs is None else check.count("n_jobs (-1 means all processors)", n_jobs, 1)


T = TypeVar("T")
_Failures = tuple[type[Exception], ...]
# The ways in which the package's own estimation may fail on a simulated sample. Any other exception
# there is a programming error. A task that calls a user's function may raise anything.
NUMERICAL: _Failures = (VarmaError, np.linalg.LinAlgError)


class Outcomes(NamedTuple, Generic[T]):
    """The results of the successful tasks and the reasons of the failed ones, by task number."""

    results: dict[int, T]
    failures: dict[int, str]

    def report(self, what: str) -> None:
        """Warn of any failed tasks, with the commonest reason. `what` names them, in the plural."""
        report(what, len(self.results), list(self.failures.values()))

    def reason(self) -> str:
        """Return the commonest reason for failure."""
        return commonest(self.failures.values())


def commonest(failures: Iterable[str]) -> str:
    """Return the most frequent of these reasons for failure."""
    return Counter(failures).most_common(1)[0][0]


def report(what: str, successes: int, failures: list[str]) -> None:
    """Warn of any failures, with the commonest reason. `what` names the tasks, in the plural."""
    if failures:
        warn(
            f"{len(failures)} of {successes + len(failures)} {what} failed and were left out. The "
            f"commonest reason: {commonest(failures)}",
            ResamplingWarning,
        )


def generators(rng: Seed, count: int) -> list[np.random.Generator]:
    """Return `count` independent random generators, one for each task."""
    # A task's memory is put at 500 floats (a judgement), so that a huge count is refused at once.
    check.affordable(f"{count} draws", 500 * count, "Ask for fewer draws.")
    if isinstance(rng, np.random.SeedSequence):
        rng = copy.copy(rng)  # spawning would change the user's SeedSequence
    generator = check.generator(rng)
    if not isinstance(rng, numbers.Integral | np.random.SeedSequence):
        # Generator.spawn ignores the generator's state, but a restored state must repeat the draws.
        generator = np.random.default_rng(generator.integers(2**63, size=4))
    return generator.spawn(count)


def run(
    task: Callable[[Any], T],
    inputs: Sequence[Any],
    label: str,
    n_jobs: int | None,
    show: bool,
    sizes: Sequence[int] | None = None,
    expected: _Failures = (Exception,),
) -> Outcomes[T]:
    """Apply `task` to each input: on threads, unless `joblib.parallel_config` says otherwise.

    If `show` is true, a progress bar with this `label` advances by `sizes[i]` for input i. The
    `expected` exceptions count as failures of a task, and all others are raised.
    """
    sizes = sizes or [1] * len(inputs)
    workers(n_jobs)  # checks the argument
    attempt = partial(_attempt, task, expected)
    outcomes: Outcomes[T] = Outcomes({}, {})
    with one_blas_thread, bars(show), progress(label, sum(sizes), "") as bar:
        for i, (result, failure) in enumerate(_on_backend(attempt, inputs, n_jobs)):
            if failure is None:
                outcomes.results[i] = result
            else:
                outcomes.failures[i] = failure
            bar.advance(sizes[i])
    return outcomes


def on_threads(task: Callable[[Any], T], inputs: Iterable[Any], n_jobs: int | None) -> list[T]:
    """Apply `task` to each input on threads, for work too quick to send to another process."""
    with one_blas_thread:
        return list(_threaded(task, inputs, n_jobs))


def _threaded(task: Callable[[Any], T], inputs: Iterable[Any], n_jobs: int | None) -> Iterator[T]:
    if workers(n_jobs) == 1:
        yield from map(task, inputs)
    else:
        with ThreadPoolExecutor(workers(n_jobs)) as pool:
            yield from pool.map(task, inputs)


def _on_backend(task: Callable[[Any], T], inputs: Iterable[Any], n_jobs: int | None) -> Iterable[T]:
    """Apply `task` to each input, in order, on joblib's configured backend."""
    if n_jobs == 1:
        return (task(arg) for arg in inputs)

    from joblib import Parallel, delayed, wrap_non_picklable_objects
    from joblib.parallel import ThreadingBackend, get_active_backend

    # Where a hint or a constraint makes joblib choose threads, it forgets the configured n_jobs.
    backend, configured = get_active_backend(prefer=None, require=None)
    n_jobs = configured if n_jobs is None else int(n_jobs)
    if type(get_active_backend(prefer="threads")[0]) is ThreadingBackend:
        # joblib's own threads are polled every 10 ms, which is as long as a batch takes.
        return _threaded(task, inputs, n_jobs)
    can_stream = backend.supports_return_generator or getattr(backend, "uses_threads", False)
    if not can_stream:
        # The multiprocessing backend uses plain pickle, which refuses a user's lambda.
        task = wrap_non_picklable_objects(task, keep_wrapper=False)
    parallel = Parallel(n_jobs, prefer="threads", return_as="generator" if can_stream else "list")
    return parallel(delayed(task)(arg) for arg in inputs)


def _attempt(task: Callable[[Any], Any], expected: _Failures, arg: Any) -> tuple[Any, str | None]:
    """Run one task within `quiet`. Return (result, None), or (None, reason for failure)."""
    with quiet(), one_blas_thread:
        try:
            return task(arg), None
        except expected as error:
            return None, failure_reason(error)


def failure_reason(error: Exception) -> str:
    """Return an exception's type and message."""
    return f"{type(error).__name__}: {error}"
