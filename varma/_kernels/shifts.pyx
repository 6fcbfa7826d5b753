"""The recursion in which outliers do not propagate (after Muler, Pena and Yohai, 2009).

    v_t = w_t - push_t - sum_i ar_i z_{t-i} - sum_j ma_j u_{t-j}      the prediction error
    u_t = v_t, cut off at its bound        d_t = v_t - u_t        z_t = w_t - d_t

A missing z is its prediction, with u = 0.
"""

from libc.math cimport isnan, sqrt

from varma._kernels.dense cimport dot
from varma._kernels.scales cimport next_scale
from varma._kernels.status cimport BAD_SHAPE, OK


def clean(const double[:, :, ::1] ar, const double[:, :, ::1] ma, const double[:, ::1] pushes,
          const double[:, ::1] params, const double[::1] bounds, double[:, ::1] z,
          double[:, ::1] u, double[:, ::1] d, double[::1] h):
    """Turn w (rows, m) into z in place, after its first p rows; write u and d. Returns a status.

    params are those of scales.pyx, and h (m) is workspace. A series' bound is its entry of
    `bounds` times the root of its h. u and d must be zero on entry.
    """
    cdef Py_ssize_t rows = z.shape[0], m = z.shape[1], p = ar.shape[0], t, i, lag
    cdef double expected, error, bound
    if not (rows == u.shape[0] == d.shape[0] == pushes.shape[0]
            and params.shape[0] == 4
            and m == u.shape[1] == d.shape[1] == pushes.shape[1] == ar.shape[1] == ar.shape[2]
            == ma.shape[1] == ma.shape[2] == params.shape[1] == bounds.shape[0] == h.shape[0]):
        return BAD_SHAPE
    with nogil:
        for i in range(m):
            h[i] = params[0, i]
        for t in range(p, rows):
            for i in range(m):
                expected = pushes[t, i]
                for lag in range(p):
                    expected += dot(m, &ar[lag, i, 0], &z[t - 1 - lag, 0])
                for lag in range(min(ma.shape[0], t)):
                    expected += dot(m, &ma[lag, i, 0], &u[t - 1 - lag, 0])
                if isnan(z[t, i]):
                    z[t, i], error = expected, sqrt(h[i])
                else:
                    error, bound = z[t, i] - expected, bounds[i] * sqrt(h[i])
                    u[t, i] = min(max(error, -bound), bound)
                    d[t, i] = error - u[t, i]
                    z[t, i] -= d[t, i]
                h[i] = next_scale(h[i], error * error, params[0, i], params[1, i], params[2, i],
                                  params[3, i])
    return OK
