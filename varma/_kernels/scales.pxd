cdef inline double next_scale(double h, double square, double v, double a, double b,
                              double nu) noexcept nogil:
    # The squared scale after an error with this square. One outlier moves it only so far.
    return (1 - b) * v + (b - a) * h + a * (nu + 1) * square * h / (nu * h + square)
