"""An objective written in Python, so that the same optimiser serves user-defined models."""

import numpy as np

from varma._kernels.dense cimport copy
from varma._kernels.objective cimport Objective
from varma._kernels.status cimport NOT_FINITE, OK


cdef class Callback(Objective):
    """function(params) returns (loglik, gradient), or None where it declines the point.

    An exception, Ctrl-C included, is kept in `error` for the caller to raise, and declines every
    later point.
    """

    cdef object function
    cdef readonly object error

    def __init__(self, function, Py_ssize_t size):
        self.function, self.size = function, size
        self.scratch = self.take(1)

    cdef int evaluate(self, const double* params, double* gradient) noexcept nogil:
        cdef const double[::1] slopes
        self.evaluations += 1
        with gil:
            if self.error is not None:
                return NOT_FINITE
            try:
                result = self.function(np.array([params[i] for i in range(self.size)]))
                if result is None:
                    return NOT_FINITE
                self.loglik, slopes = result
                if gradient and slopes.shape[0] == self.size:
                    copy(self.size, &slopes[0], gradient)
                return OK
            except BaseException as error:
                self.error = error
                return NOT_FINITE
