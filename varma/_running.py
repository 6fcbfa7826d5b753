"""The threads of an estimation: one for BLAS, and as many workers as the user asks for."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from varma._checks import count
from varma._errors import DataError


class _OneBlasThread:
    """Holds BLAS to one thread while any fit runs: its products are too small to share out.

    The limit is global to the process, so fits on several threads count their entries and exits.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._controller: Any = None
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._controller is None:
                from threadpoolctl import ThreadpoolController

                self._controller = ThreadpoolController().select(user_api="blas")
            if not self._users:
                self._limit = self._controller.limit(limits=1)
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()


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
    """As in joblib: None is one worker, -1 is one for each processor, -2 is one fewer."""
    if isinstance(n_jobs, int) and n_jobs < 0:
        return max(1, (os.cpu_count() or 1) + 1 + n_jobs)
    return 1 if n_jobs is None else count("n_jobs (-1 means all processors)", n_jobs, 1)
