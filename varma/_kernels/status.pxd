cpdef enum Status:
    OK = 0
    BAD_SHAPE = 1        # the arguments' shapes disagree
    NOT_STATIONARY = 2   # the Lyapunov equation has no stable solution
    SINGULAR = 3         # a covariance that must be inverted is not positive definite
    ILL_CONDITIONED = 4  # the inverse filter grows too fast: use the Kalman filter
    NOT_FINITE = 5       # overflow, or NaN among the parameters
