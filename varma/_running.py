"""The threads of an estimation: one for BLAS, and as many workers as the user asks for."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from varma._checks import count
from varma._errors import DataError


class _Entries(threading.local):
    """How deep a thread is inside the limit, and the sizes of its own pools before it entered."""

    def __init__(self) -> None:
        self.depth = 0
        self.sizes: dict[Any, int] = {}


class _OneBlasThread:
    """Holds BLAS to one thread while any fit runs: its products are too small to share out.

    A library has one limit for the process, which the last thread to leave restores, or one for
    each thread, which that thread restores.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._entries = _Entries()
        self._threads = 0
        self._sizes: dict[Any, int] = {}
        self._is_shared: dict[Any, bool] = {}
        self._libraries: list[Any] = []
        self._limiter: Any = None

    def __enter__(self) -> None:
        entries = self._entries
        if not entries.depth:
            with self._lock, self._control():
                self._lower(entries)
                self._threads += 1
        entries.depth += 1

    def __exit__(self, *error: object) -> None:
        entries = self._entries
        entries.depth -= 1
        if not entries.depth:
            with self._lock, self._control():
                self._threads -= 1
                _restore(entries.sizes)
                if not self._threads:
                    _restore(self._sizes)

    def before_fork(self) -> None:
        """Wait until no thread is halfway through a change of the limits."""
        self._lock.acquire()

    def after_fork_in_parent(self) -> None:
        """Let the other threads go on."""
        self._lock.release()

    def after_fork_in_child(self) -> None:
        """Only the forking thread lives on, so the others will never leave the limit."""
        self._lock = threading.RLock()
        self._threads = int(self._entries.depth > 0)
        if self._sizes and not self._threads:
            with self._control():
                _restore(self._sizes)

    def _control(self) -> Any:
        """A context in which to change limits.

        threadpoolctl 3.8 ignores all threads but the first to set OpenBLAS's limit, until that one
        leaves a limiter's block. A limiter of no library lets go of the control and undoes nothing.
        """
        if self._limiter is None:
            from threadpoolctl import ThreadpoolController

            controller = ThreadpoolController()
            self._libraries = controller.select(user_api="blas").lib_controllers
            self._limiter = controller.select(user_api=[]).limit()
        return self._limiter

    def _lower(self, entries: _Entries) -> None:
        for library in self._libraries:
            size = library.get_num_threads()
            if size is None or size <= 1:
                continue
            library.set_num_threads(1)
            if library.get_num_threads() != 1:  # another thread of the user's is in control
                continue
            if library not in self._is_shared:
                self._is_shared[library] = _on_another_thread(library.get_num_threads) == 1
            sizes = self._sizes if self._is_shared[library] else entries.sizes
            sizes[library] = size


def _restore(sizes: dict[Any, int]) -> None:
    while sizes:
        library, size = sizes.popitem()
        if library.get_num_threads() == 1:  # any other limit is the user's, and newer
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
    """One BLAS thread; no NumPy warnings from trial points; no raw error of linear algebra."""
    try:
        with one_blas_thread, np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError as error:
        raise DataError(
            f"The computation broke down ({error}): the series or their lags are too nearly "
            "collinear. Drop a series, difference the data, or lower the orders."
        ) from None


def workers(n_jobs: int | None) -> int:
    """As in joblib: None is one worker, -1 one for each processor that the process may use."""
    if isinstance(n_jobs, int | np.integer) and n_jobs < 0:
        from joblib import cpu_count

        return max(1, int(cpu_count()) + 1 + int(n_jobs))
    return 1 if n_jobs is None else count("n_jobs (-1 means all processors)", n_jobs, 1)
