"""A VARMA model with known coefficients."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError, ModelError
from varma._immutable import inner
from varma._linalg import covariance
from varma._types import Array, Numbers
from varma.data.aggregates import AggregateKind
from varma.model import echelon, moments, reduced_form, restrictions
from varma.model.parametrisation import Parametrisation
from varma.model.process import Samples
from varma.model.reduced_form import Blocks
from varma.model.restrictions import as_lags, as_square, count_series, require_unit_lower
from varma.statespace.state_space import StateSpace, abcd


class Model(Samples):
    """A VARMA model. With ``w[t] = y[t] - mean`` and ``u[t] ~ N(0, sigma)``::

        a0 w[t] = ar[0] w[t-1] + ... + a0 u[t] + ma[0] u[t-1] + ...

    Parameters
    ----------
    ar, ma : (lags, m, m) arrays
        The AR and MA coefficients. For one lag you may give a matrix, and for one series numbers.
    sigma : (m, m) array
        The covariance of the errors u, which must be positive definite; the identity by default.
    mean : (m,) array
        The mean of y; zero by default.
    a0 : (m, m) array
        The coefficient of lag 0, which must be unit lower triangular; the identity by default.

    Examples
    --------
    >>> model = varma.Model(ar=0.5, ma=0.4)
    >>> model.irf(2).ravel()
    array([1.  , 0.9 , 0.45])
    """

    def __init__(
        self,
        ar: Numbers | None = (),
        ma: Numbers | None = (),
        sigma: Numbers | None = None,
        mean: Numbers | None = None,
        a0: Numbers | None = None,
    ) -> None:
        ar, ma = as_lags("ar", ar), as_lags("ma", ma)
        sigma, a0 = as_square("sigma", sigma), as_square("a0", a0)
        mean = check.floats("mean", 0.0 if mean is None else mean)
        if mean.ndim > 1 or mean.size == 0:
            raise ModelError(f"mean has the shape {mean.shape}, but must be (series,).")
        m = count_series(ar=ar, ma=ma, sigma=sigma, a0=a0, mean=mean if mean.ndim else None)
        if a0 is not None:
            require_unit_lower(a0)
        sigma = np.eye(m) if sigma is None else covariance("sigma", sigma)
        try:
            chol = np.linalg.cholesky(sigma)
        except np.linalg.LinAlgError:
            chol = np.zeros((m, m))
        # A conditional variance below 1e-15 of the variance is rounding error.
        if not (np.diagonal(chol) ** 2 > 1e-15 * np.diagonal(sigma)).all():
            raise ModelError(
                "sigma is singular, but must be positive definite. Give every series a shock of "
                "its own, or use a StateSpace."
            )
        ar, ma = (np.zeros((0, m, m)) if lags is None else lags for lags in (ar, ma))
        a0 = np.eye(m) if a0 is None else a0
        self._set(ar=ar, ma=ma, sigma=sigma, mean=mean + np.zeros(m), a0=a0)
        self._set(_inner=Blocks(a0, ar, ma, check.frozen(chol)))

    @classmethod
    def from_polynomials(
        cls, a: Numbers, b: Numbers, sigma: Numbers | None = None, mean: Numbers | None = None
    ) -> "Model":
        """Make the model ``a(z) w = b(z) u`` from its lag polynomials, with RLDM's signs.

        Unless ``a[0]`` and ``b[0]`` are the same unit lower triangular matrix, the result is the
        reduced form of the same process, with sigma rescaled to its prediction errors.

        Parameters
        ----------
        a, b
            The coefficients of lags 0, 1, ..., each ``(lags + 1, m, m)``.
        sigma, mean
            The covariance of u, and the mean of y.

        Returns
        -------
        Model

        Examples
        --------
        >>> varma.Model.from_polynomials([1, -0.5], [1, 0.4]).ar.ravel()
        array([0.5])
        """
        a_lags, b_lags = as_lags("a", a), as_lags("b", b)
        sigma = as_square("sigma", sigma)
        if a_lags is None or b_lags is None or not (len(a_lags) and len(b_lags)):
            raise ModelError("a and b must each include at least the coefficient of lag 0.")
        a, b = a_lags, b_lags
        m = count_series(a=a, b=b, sigma=sigma)
        if np.array_equal(a[0], b[0]) and np.array_equal(np.triu(a[0]), np.eye(m)):
            return cls(0.0 - a[1:], b[1:], sigma, mean, a[0])
        if min(np.linalg.matrix_rank(a[0]), np.linalg.matrix_rank(b[0])) < m:
            raise ModelError("a[0] and b[0], the coefficients of lag 0, must be invertible.")
        a, b = np.linalg.solve(a[0], a), np.linalg.solve(a[0], b)
        sigma = b[0] @ (np.eye(m) if sigma is None else sigma) @ b[0].T
        return cls(-a[1:], b[1:] @ np.linalg.inv(b[0]), sigma, mean)

    @classmethod
    def from_error_correction(
        cls,
        alpha: Numbers,
        beta: Numbers,
        gamma: Numbers | None = (),
        ma: Numbers | None = (),
        sigma: Numbers | None = None,
        mean: Numbers | None = None,
    ) -> "Model":
        """Make a cointegrated model from its error-correction form::

            diff(w)[t] = alpha beta' w[t-1] + gamma[0] diff(w)[t-1] + ... + u[t] + ma[0] u[t-1] ...

        Parameters
        ----------
        alpha, beta
            The loadings and the cointegrating vectors: ``(series, relations)``, or vectors for one
            relation.
        gamma
            The coefficients of the lagged differences, ``(lags, m, m)``.
        ma, sigma, mean
            The MA coefficients, the covariance of u, and the mean in ``w = y - mean``.

        Returns
        -------
        Model
            The model written in levels.

        Examples
        --------
        >>> varma.Model.from_error_correction([-0.5, 0], [1, -1]).ar[0]
        array([[0.5, 0.5],
               [0. , 1. ]])
        """
        alpha, beta = check.floats("alpha", alpha), check.floats("beta", beta)
        alpha, beta = (factor[:, None] if factor.ndim == 1 else factor for factor in (alpha, beta))
        if alpha.shape != beta.shape or alpha.ndim != 2 or alpha.shape[1] > len(alpha):
            raise ModelError(
                f"alpha and beta must both be (series, relations), not {alpha.shape} and "
                f"{beta.shape}."
            )
        m, gamma = len(alpha), as_lags("gamma", gamma)
        count_series(alpha=alpha.T, gamma=gamma)
        lags = [-np.eye(m) - alpha @ beta.T, *(() if gamma is None else gamma), np.zeros((m, m))]
        levels = cls(np.diff(lags, axis=0), ma, sigma, mean)
        return model_of(inner(levels), levels.mean, m - alpha.shape[1])

    @classmethod
    def from_state_space(cls, state_space: StateSpace) -> "Model":
        """Find an invertible VARMA of low order with a state space model's first two moments.

        Its shocks are the prediction errors. They are the state space model's own shocks only if
        those are fundamental: see `StateSpace.fundamentalness`. The result is checked: its
        autocorrelations agree to 1e-10, or to 1e-8 where floating point allows no better.

        Parameters
        ----------
        state_space
            A stationary model, with at least as many shocks and measurement errors as series.

        Returns
        -------
        Model
            It has the lowest ``max(p, q)`` that passes the check, and then a low ``p + q``. Of the
            models of that order, it has the smallest AR coefficients. `echelon` makes it unique.

        Examples
        --------
        >>> varma.Model.from_state_space(varma.StateSpace(0.5, 1, 1, obs_cov=1)).order
        (1, 1)
        """
        if not isinstance(state_space, StateSpace):
            raise ArgumentTypeError(
                f"from_state_space takes a StateSpace, not {type(state_space).__name__}."
            )
        reduced, system = moments.varma_of(abcd(state_space)), inner(state_space)
        state_mean = system.state_intercept
        if state_mean.any():
            state_mean = np.linalg.solve(np.eye(len(state_mean)) - system.transition, state_mean)
        return cls(*reduced, system.obs_intercept + system.design @ state_mean)

    def marginal(self, series: int | Iterable[int] | None) -> "Model":
        """Return the VARMA model that a subset of the series follows.

        Parameters
        ----------
        series
            The positions of the series to keep, in the order that the result should have.

        Returns
        -------
        Model
            An invertible model of low order, found and checked as in `from_state_space`.

        Examples
        --------
        >>> varma.Model([[0.5, 0.3], [0.2, 0.4]]).marginal([0]).order
        (2, 1)
        """
        kept = check.positions("series position", series, range(self.n_series))
        reduced = moments.varma_of(moments.abcd_of(self._reduced).of_series(kept))
        return Model(*reduced, self.mean[kept])

    def aggregate(
        self, periods: int, how: AggregateKind | Sequence[AggregateKind] = "mean"
    ) -> "Model":
        """Return the VARMA model of the series at a lower frequency, such as months to quarters.

        Parameters
        ----------
        periods
            The number of the model's periods in one period of the result.
        how
            ``"mean"``, ``"sum"`` or ``"last"``; or one of those for each series.

        Returns
        -------
        Model
            An invertible model of low order, found and checked as in `from_state_space`.

        Examples
        --------
        >>> varma.Model(ar=0.5).aggregate(3, "last").ar.ravel()
        array([0.125])
        """
        periods, m = check.count("periods", periods, 1), self.n_series
        check.few_states(periods * m)
        if isinstance(how, Mapping):
            raise ArgumentTypeError("A model's series have no names. Give how as a list.")
        kinds = list(how) if isinstance(how, list | tuple) else [how] * m
        if len(kinds) != m:
            raise ArgumentError(
                f"how has {len(kinds)} entries. Give one, or one for each of {m} series."
            )
        weights_by_kind = {
            "mean": np.full(periods, 1 / periods),
            "sum": np.ones(periods),
            "last": np.eye(periods)[-1],
        }
        weights = np.column_stack(
            [weights_by_kind[check.choice("how", kind, weights_by_kind)] for kind in kinds]
        )
        reduced = moments.varma_of(moments.abcd_of(self._reduced).aggregated(weights))
        return Model(*reduced, self.mean * weights.sum(axis=0))

    def var_approximation(self, p: int) -> "Model":
        """Return the VAR(p) to which least squares converges on data from this model.

        Parameters
        ----------
        p
            The order of the VAR, whose autocovariances equal the model's up to lag p.

        Returns
        -------
        Model

        Examples
        --------
        >>> varma.Model(ma=0.5).var_approximation(1).ar.ravel()
        array([0.4])
        """
        check.few_states(check.count("p", p) * self.n_series)
        *_, predictor = moments.whittle(self.autocov(p))
        return Model(predictor.ar, (), predictor.sigma, self.mean)

    def reflect(self, zeros: complex | Numbers) -> "Model":
        """Return the model with these MA roots reflected across the unit circle.

        Both models have the same autocovariances, so Gaussian data cannot tell them apart, but
        their impulse responses differ (Lippi and Reichlin).

        Parameters
        ----------
        zeros
            One or more values from `zeros`. A complex root is reflected with its conjugate, so that
            the coefficients stay real. A root on the unit circle stays where it is.

        Returns
        -------
        Model

        Examples
        --------
        >>> varma.Model(ma=0.5).reflect(-2).ma.ravel()
        array([2.])
        """
        ma_roots = self.zeros()
        try:
            given = np.ravel(np.asarray(zeros, dtype=complex))
        except (TypeError, ValueError):
            raise ArgumentTypeError(
                f"zeros must be values from model.zeros(), not {zeros!r}."
            ) from None
        model = self._reduced
        ma, sigma = reduced_form.reflected(
            model.ma, model.chol, reduced_form.matched(given, ma_roots)
        )
        # No equation gains a lag in theory. Rounding errors at such lags would add spurious roots.
        has_lag = abs(self.ma[::-1]).sum(axis=2, keepdims=True).cumsum(axis=0)[::-1] > 0
        blocks = Blocks(self.a0, self.ar, self.a0 @ ma * has_lag, np.linalg.cholesky(sigma))
        return model_of(blocks, self.mean, self._unit_roots)

    def polynomials(self) -> tuple[Array, Array]:
        """Return the coefficients of the lag polynomials in ``a(z) w = b(z) u``.

        Returns
        -------
        a, b : arrays
            ``(a0, -ar...)`` and ``(a0, ma...)``.
        """
        lead = self.a0[None]
        return np.concatenate([lead, 0.0 - self.ar]), np.concatenate([lead, self.ma])

    def __repr__(self) -> str:
        form = "" if np.count_nonzero(self.a0) == self.n_series else ", with a0"
        return (
            f"<varma.Model: VARMA({len(self.ar)},{len(self.ma)}) in {self.n_series} series{form}>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return (
            Model,
            (self.ar, self.ma, self.sigma, self.mean, self.a0),
            {"_unit_roots": self._unit_roots},
        )

    @property
    def order(self) -> tuple[int, int]:
        """The AR and MA orders ``(p, q)``."""
        return len(self.ar), len(self.ma)

    @property
    def intercept(self) -> Array:
        """The constant of the equation written in y: ``(a0 - sum(ar)) mean``."""
        return self._inner.level @ self.mean

    def reduced(self) -> "Model":
        """Return the reduced form: the same process with ``a0 = I``.

        Returns
        -------
        Model
        """
        return Model(*self._reduced, self.mean)

    def invertible(self) -> "Model":
        """Return the model with the same autocovariances and no MA root inside the unit circle.

        Returns
        -------
        Model
        """
        if self.is_invertible:
            return self
        _, ma, sigma = self._reduced.invertible()
        return Model(self.ar, self.a0 @ ma, sigma, self.mean, self.a0)

    def kronecker_indices(self, tol: float = 1e-9) -> tuple[int, ...]:
        """Return the Kronecker indices: the lag order of each equation in the echelon form.

        Parameters
        ----------
        tol
            The relative size below which a row of the Hankel matrix counts as linearly dependent.

        Returns
        -------
        tuple of int
            The index of each series.

        Examples
        --------
        >>> varma.Model([[0.7, 0.2], [0, 0]]).kronecker_indices()
        (1, 0)
        """
        tol = check.number("tol", tol, 0, 1)
        return echelon.kronecker_indices(self._reduced, tol)

    def echelon(self, tol: float = 1e-9) -> "Model":
        """Return the same process in its echelon form.

        Parameters
        ----------
        tol
            The relative size below which a row of the Hankel matrix counts as linearly dependent.

        Returns
        -------
        Model

        Examples
        --------
        >>> varma.Model(ar=[0.9, -0.2], ma=-0.4).echelon().order
        (1, 1)
        """
        a0, ar, ma = echelon.echelon_form(self._reduced, self.kronecker_indices(tol))
        return Model(ar, ma, self.sigma, self.mean, a0)


def model_of(blocks: Blocks, mean: Array | None = None, unit_roots: int | None = None) -> Model:
    """Return the `Model` with these matrices. `unit_roots` counts those that are imposed."""
    model = Model(blocks.ar, blocks.ma, blocks.chol @ blocks.chol.T, mean, blocks.a0)
    model.__setstate__({"_unit_roots": unit_roots})
    return model


def reordered(model: Model, order: Sequence[int]) -> Model:
    """Return the same process with the series permuted: new series i is old order[i]."""
    if list(order) == list(range(model.n_series)):
        return model
    return Model(*inner(model).reduced().reordered(order), model.mean[list(order)])


def locate(form: Parametrisation, model: Model) -> Array | None:
    """Return the theta at which `form` gives the model's process, or None if none is found.

    The model is tried as it is written, in reduced form and in echelon form.
    """
    for rewrite in (lambda model: model, Model.reduced, Model.echelon):
        theta, violation = restrictions.nearest(form, inner(rewrite(model)))
        if not violation:
            return theta
    # An echelon form also contains, though not uniquely, every process with lower indices.
    degrees = form.split(form.free).ma.any(axis=2).sum(axis=0)
    if form.title.startswith("echelon") and (degrees >= model.kronecker_indices()).all():
        blocks = inner(model)
        a0, ar, ma = echelon.echelon_form(blocks.reduced(), degrees.tolist())
        return form.coordinates(blocks._replace(a0=a0, ar=ar, ma=ma).stack())
    return None
