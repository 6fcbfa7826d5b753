"""Control the threads of an estimation: one for BLAS, and as many workers as the user asks for."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from varma._checks import count
from varma._errors import DataError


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
        self._is_shared: dict[Any, bool] = {}
        self._libraries: list[Any] = []
        self._limiter: Any = None

    def __enter__(self) -> None:
        local = self._local
        if not local.depth:
            with self._lock, self._control():
                self._lower(local)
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

    def before_fork(self) -> None:
        """Wait until no thread is halfway through a change of the limits."""
        self._lock.acquire()

    def after_fork_in_parent(self) -> None:
        """Let the other threads go on."""
        self._lock.release()

    def after_fork_in_child(self) -> None:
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

    def _lower(self, local: _ThreadState) -> None:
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
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=one_blas_thread.before_fork,
        after_in_parent=one_blas_thread.after_fork_in_parent,
        after_in_child=one_blas_thread.after_fork_in_child,
    )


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
    return 1 if n_jobs is None else count("n_jobs (-1 means all processors)", n_jobs, 1)
