"""An objective written in Python, so that the same optimiser serves user-defined models."""

import numpy as np

from varma._kernels.dense cimport copy
from varma._kernels.objective cimport Objective
from varma._kernels.status cimport NOT_FINITE, OK


cdef class Callback(Objective):
    """function(params, wanted) returns (loglik, gradient), or None where it declines the point.

    The gradient is read only if it is `wanted`. An exception, Ctrl-C included, declines every
    later point, and is raised when the kernel that called returns.
    """

    cdef object function, error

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
                result = self.function(np.array([params[i] for i in range(self.size)]),
                                       gradient != NULL)
                if result is None:
                    return NOT_FINITE
                self.loglik = result[0]
                if gradient:
                    slopes = result[1]
                    if slopes.shape[0] != self.size:
                        return NOT_FINITE
                    copy(self.size, &slopes[0], gradient)
                return OK
            except BaseException as error:
                self.error = error
                return NOT_FINITE

    cdef int raise_pending(self) except -1:
        error, self.error = self.error, None
        if error is not None:
            raise error
        return 0
