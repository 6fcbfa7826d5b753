"""The squared scales h of errors u_t = sqrt(h_t) e_t, where e_t is Student's t with nu degrees.

    h_{t+1} = (1 - b) v + b h_t + a ((nu + 1) u_t^2 / (nu + u_t^2 / h_t) - h_t),    h_1 = v

The bracket is the score of the scale, whose mean is zero. A missing error counts as that mean.
Parameters come as the rows (v, a, b, nu).
"""

from libc.math cimport M_PI, copysign, fabs, isnan, lgamma, log, sqrt

from varma._kernels.status cimport BAD_SHAPE, OK


cdef enum:
    LANES = 16   # trial parameters that run side by side
    STRIDE = 16  # rows whose densities are multiplied before one log is taken

# A table of quantiles stands at the normal scores 0, NODE_SPACING, ... Beyond it lies 1e-10.
NODES, NODE_SPACING = 257, 0.025


def scales(const double[:, ::1] u, const double[:, ::1] params, double[:, ::1] out):
    """For errors u (rows, m) and params (4, m), write h to out (rows + 1, m). Returns a status."""
    cdef Py_ssize_t rows = u.shape[0], m = u.shape[1], t, i
    if params.shape[0] != 4 or not params.shape[1] == out.shape[1] == m or out.shape[0] != rows + 1:
        return BAD_SHAPE
    with nogil:
        for i in range(m):
            out[0, i] = params[0, i]
        for t in range(rows):
            for i in range(m):
                # An error of the size of its scale has no score.
                out[t + 1, i] = next_scale(out[t, i], out[t, i] if isnan(u[t, i]) else u[t, i] ** 2,
                                           params[0, i], params[1, i], params[2, i], params[3, i])
    return OK


def advance(double[:, ::1] z, const double[:, ::1] table, const double[:, ::1] params,
            double[:, ::1] ratios):
    """Simulate a row: scale z (paths, m) by `ratios` = h / v, and move those on. Returns a status.

    With a table (m, nodes), z are normal scores, which first become the quantiles that match them.
    """
    cdef Py_ssize_t paths = z.shape[0], m = z.shape[1], nodes = table.shape[1], path, i, node
    cdef double u, v, place, spacing = NODE_SPACING
    if not (params.shape[0] == 4 and m == params.shape[1] == table.shape[0] == ratios.shape[1]
            and ratios.shape[0] == paths and nodes != 1):
        return BAD_SHAPE
    with nogil:
        for path in range(paths):
            for i in range(m):
                u, v = z[path, i], params[0, i]
                if nodes:
                    place = fabs(u) / spacing
                    node = <Py_ssize_t>place if place < nodes - 2 else nodes - 2
                    u = copysign(
                        table[i, node] + (place - node) * (table[i, node + 1] - table[i, node]), u)
                z[path, i] = u = u * sqrt(ratios[path, i])
                ratios[path, i] = next_scale(ratios[path, i], u * u / v, 1, params[1, i],
                                             params[2, i], params[3, i])
    return OK


def logliks(const double[::1] u, const double[::1] rounding, const double[:, ::1] trials,
            double[::1] out):
    """Write one series' log-likelihood at each column of trials (4, n) to out. Returns a status.

    u should be of the order of 1. In the density, `rounding` adds to each row's square.
    """
    cdef Py_ssize_t n = out.shape[0], first
    if trials.shape[0] != 4 or trials.shape[1] != n or rounding.shape[0] != u.shape[0]:
        return BAD_SHAPE
    with nogil:
        for first in range((n + LANES - 1) // LANES):
            side_by_side(u, rounding, trials, first * LANES, out)
    return OK


cdef void side_by_side(const double[::1] u, const double[::1] rounding, const double[:, ::1] trials,
                       Py_ssize_t first, double[::1] out) noexcept nogil:
    # The density is c(nu) h^(nu/2) (nu h + u^2)^-(nu+1)/2.
    cdef double[LANES] v, a, b, nu, h, of_scales, of_spreads, total
    cdef Py_ssize_t last = out.shape[0] - 1, rows = u.shape[0], seen = 0, t, j
    cdef double square, blurred
    for j in range(LANES):
        t = min(first + j, last)
        v[j], a[j], b[j], nu[j] = trials[0, t], trials[1, t], trials[2, t], trials[3, t]
        h[j], of_scales[j], of_spreads[j], total[j] = v[j], 1, 1, 0
    for t in range(rows):
        if isnan(u[t]):
            for j in range(LANES):
                h[j] = (1 - b[j]) * v[j] + b[j] * h[j]
        else:
            square, seen = u[t] * u[t], seen + 1
            blurred = square + rounding[t]
            for j in range(LANES):
                of_scales[j] *= h[j]
                of_spreads[j] *= nu[j] * h[j] + blurred
                h[j] = next_scale(h[j], square, v[j], a[j], b[j], nu[j])
        if t % STRIDE == 0 or t == rows - 1:
            for j in range(LANES):
                total[j] += nu[j] * log(of_scales[j]) - (nu[j] + 1) * log(of_spreads[j])
                of_scales[j] = of_spreads[j] = 1
    for j in range(min(LANES, last + 1 - first)):
        out[first + j] = 0.5 * total[j] + seen * (lgamma(0.5 * (nu[j] + 1)) - lgamma(0.5 * nu[j])
                                                  + 0.5 * nu[j] * log(nu[j]) - 0.5 * log(M_PI))
