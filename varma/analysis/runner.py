"""Run independent tasks in parallel, with seeds that do not depend on the number of workers."""

import copy
import numbers
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from varma import _checks as check
from varma._errors import ResamplingWarning, VarmaError, quiet, warn
from varma._progress import bars, progress
from varma._running import one_blas_thread, workers
from varma._types import Seed

T = TypeVar("T")
Failures = tuple[type[Exception], ...]
# The ways in which the package's own estimation may fail on a simulated sample. Any other exception
# there is a programming error. A task that calls a user's function may raise anything.
NUMERICAL: Failures = (VarmaError, np.linalg.LinAlgError)


class Outcomes(NamedTuple, Generic[T]):
    """The results of the successful tasks and the reasons of the failed ones, by task number."""

    results: dict[int, T]
    failures: dict[int, str]

    def report(self, what: str) -> None:
        """Warn if any task failed. `what` names the tasks, in the plural."""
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
    expected: Failures = (Exception,),
) -> Outcomes[T]:
    """Apply `task` to each input: on threads, unless `joblib.parallel_config` says otherwise.

    If `show` is true, a progress bar with this `label` advances by `sizes[i]` for input i. The
    `expected` exceptions count as failures of a task, and all others are raised.
    """
    sizes = sizes or [1] * len(inputs)
    workers(n_jobs)  # checks the argument
    outcomes: Outcomes[T] = Outcomes({}, {})
    with one_blas_thread, bars(show), progress(label, sum(sizes), "") as bar:
        for i, (result, failure) in enumerate(_attempts(task, expected, inputs, n_jobs)):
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


def _attempts(
    task: Callable[[Any], Any], expected: Failures, inputs: Sequence[Any], n_jobs: int | None
) -> Iterable[tuple[Any, str | None]]:
    """Return `_attempt` of each input, in order, computed on joblib's configured backend."""
    if n_jobs == 1:
        return (_attempt(task, expected, arg) for arg in inputs)

    from joblib import Parallel, delayed, wrap_non_picklable_objects
    from joblib.parallel import ThreadingBackend, get_active_backend

    # Where a hint or a constraint makes joblib choose threads, it forgets the configured n_jobs.
    backend, configured = get_active_backend(prefer=None, require=None)
    n_jobs = configured if n_jobs is None else int(n_jobs)
    if type(get_active_backend(prefer="threads")[0]) is ThreadingBackend:
        # joblib's own threads are polled every 10 ms, which is as long as a batch takes.
        return _threaded(partial(_attempt, task, expected), inputs, n_jobs)
    can_stream = backend.supports_return_generator or getattr(backend, "uses_threads", False)
    if not can_stream:
        # The multiprocessing backend uses plain pickle, which refuses a user's lambda.
        task = wrap_non_picklable_objects(task, keep_wrapper=False)
    parallel = Parallel(n_jobs, prefer="threads", return_as="generator" if can_stream else "list")
    return parallel(delayed(_attempt)(task, expected, arg) for arg in inputs)


def _attempt(task: Callable[[Any], T], expected: Failures, arg: Any) -> tuple[T | None, str | None]:
    """Run one task without warnings. Return (result, None), or (None, reason for failure)."""
    with quiet(), one_blas_thread:
        try:
            return task(arg), None
        except expected as error:
            return None, failure_reason(error)


def failure_reason(error: Exception) -> str:
    """Return an exception's type and message, as the reason for a failure."""
    return f"{type(error).__name__}: {error}"
