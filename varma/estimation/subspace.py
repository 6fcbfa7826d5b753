"""The subspace estimator by canonical correlation analysis (CCA) of the past and the future.

The state x_t of the innovations form x_{t+1} = A x_t + K u_t, w_t = C x_t + u_t is what the past
tells of the future. So the n combinations of the past that correlate most with the future estimate
it, for the McMillan degree n, and regressions on them give A, K and C.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError
from varma._parallel import estimating
from varma._polynomials import filter_rows, lower_inverse
from varma._types import Array
from varma.data.dataset import Dataset
from varma.data.sample import require_rows
from varma.estimation import autoregression, notes
from varma.estimation.estimate import CRITERIA, Estimate, penalty
from varma.estimation.estimator import Estimator, Option, Request
from varma.estimation.least_squares import static_coefficients
from varma.model import echelon, moments
from varma.model.observation import Observation
from varma.model.parametrisation import Parametrisation
from varma.model.presample import Presample
from varma.model.reduced_form import Blocks
from varma.model.specification import Specification
from varma.statespace.innovations import Abcd, innovations_form


class InnovationsForm(NamedTuple):
    """The matrices of a model of degree n in m series, whose state has the covariance I."""

    transition: Array  # A (n, n)
    gain: Array  # K (n, m)
    design: Array  # C (m, n)
    sigma: Array

    def kronecker_indices(self, negligible: float = 0) -> tuple[int, ...]:
        """Choose n forecasts as a well-conditioned state, and return how many each series gives.

        Shorter horizons go first, and among them the forecast that those already chosen explain
        least. A forecast is passed over if its unexplained variance is below `negligible` times
        that of its series' prediction errors. The order of the series plays no part.
        """
        rows = self.design / np.sqrt(np.diagonal(self.sigma))[:, None]  # each series' next forecast
        indices, unexplained = np.zeros(len(rows), dtype=int), np.eye(len(self.transition))
        for _ in self.transition:
            residuals = rows @ unexplained
            variances = (residuals**2).sum(axis=1)
            i = np.lexsort((-variances, indices, variances < negligible))[0]
            unexplained -= np.outer(residuals[i], residuals[i]) / variances[i]
            indices[i], rows[i] = indices[i] + 1, rows[i] @ self.transition
        return tuple(indices.tolist())

    def in_echelon_form(self, indices: tuple[int, ...]) -> Blocks:
        """Return the same model as a VARMA, for Kronecker indices that differ by at most 1.

        Equation i writes the forecast of series i at the horizon of its index, C_i A^index, in the
        forecasts that make up the state. The MA polynomial is then b(z) = a(z) Psi(z).
        """
        m, p, index = len(indices), max(indices), np.array(indices)
        forecasts = [self.design]
        for _ in range(p):
            forecasts.append(forecasts[-1] @ self.transition)
        rows, (horizons, series) = np.array(forecasts), np.nonzero(np.arange(p)[:, None] < index)
        weights = np.linalg.solve(rows[horizons, series].T, rows[index, range(m)].T).T
        a = np.zeros((p + 1, m, m))
        a[index[:, None] - horizons, np.arange(m)[:, None], series] = -weights
        a[0] += np.eye(m)
        psi = np.concatenate([np.eye(m)[None], rows[:p] @ self.gain])
        b = np.array([(a[: j + 1] @ psi[j::-1]).sum(axis=0) for j in range(p + 1)])
        return Blocks(a[0], -a[1:], b[1:], np.linalg.cholesky(self.sigma))


class PastAndFuture:
    """The canonical correlations of demeaned series w (T, m) between h past and h future rows.

    All moments are sample autocovariances with the divisor T. As in the Yule-Walker equations, that
    makes every model stationary. By default h is one more than the VAR order that AIC chooses.
    """

    def __init__(self, w: Array, horizon: int | None = None, degree: int | None = None) -> None:
        self.w, (rows, m) = w, w.shape
        if horizon is None:
            # Each of the 2 h m columns keeps two observations (a judgement).
            p_max = min(autoregression.default_max_order(rows, m, False), rows // (4 * m) - 1)
            order = len(autoregression.least_squares_ar(w, max(p_max, 0), "aic", False).ar)
            horizon = max(order + 1, -(-(degree or 0) // m))
        self.horizon, size = horizon, horizon * m
        check.require_few_states(size)
        # The covariance of 2 h rows, the latest first. So the future is above, the past below.
        cov, root = autoregression.moment_factor(moments.sample_autocovariances(w, 2 * horizon - 1))
        whitener = lower_inverse(root[:size, :size])
        _, self.correlations, right = np.linalg.svd(whitener @ cov[:size, size:] @ whitener.T)
        # The states, as combinations of (w_{t-1}, ..., w_{t-h}), and their covariances.
        states, self.variance = right @ whitener, cov[:m, :m]
        self.now_with_state = cov[:m, m : m + size] @ states.T
        self.next_with_state = states @ cov[:size, m : m + size] @ states.T
        self.next_with_now = states @ cov[:size, :m]

    def degree(self, ic: str) -> int:
        """Return the degree n with the lowest criterion T log det(sigma) + 2 n m penalty."""
        degrees = np.arange(len(self.correlations) + 1)
        log_dets = np.linalg.slogdet([self.model(n).sigma for n in degrees.tolist()])[1]
        rows, m = self.w.shape
        return int(np.argmin(rows * log_dets + penalty(ic, rows) * 2 * m * degrees))

    def model(self, degree: int) -> InnovationsForm:
        """Regress w_t on the first `degree` states, and the next state on those and the errors.

        sigma is that of the model's own prediction errors. The regression's would be too small,
        since its states are free combinations of the past, which no model of this degree gives.
        """
        design, transition = self.now_with_state[:, :degree], self.next_with_state[:degree, :degree]
        with_errors = self.next_with_now[:degree] - transition @ design.T
        sigma = self.variance - design @ design.T
        gain = np.linalg.solve(sigma, with_errors.T).T
        if abs(np.linalg.eigvals(transition - gain @ design)).max(initial=0) > 1:
            # The invertible model with the same autocovariances has the same A and C.
            chol, sds = np.linalg.cholesky(sigma), np.sqrt(np.diagonal(self.variance))[:, None]
            invertible = innovations_form(Abcd(transition, gain @ chol, design / sds, chol / sds))
            gain = np.linalg.solve((sds * invertible.d).T, invertible.b.T).T
        closed_loop = (transition - gain @ design)[None]
        states = filter_rows(closed_loop, closed_loop[:0], self.w[:-1] @ gain.T)
        errors = (self.w[1:] - states @ design.T)[self.horizon - 1 :]  # the start has faded
        return InnovationsForm(transition, gain, design, errors.T @ errors / len(errors))


def _require_rows(dataset: Dataset, degree: int, horizon: int | None = None) -> None:
    """Raise an error if the sample is too short for this degree or horizon."""
    m = len(dataset.sample.names)
    if horizon is not None and degree > horizon * m:
        raise ArgumentError(
            f"horizon={horizon} gives {horizon * m} canonical correlations, too few for "
            f"degree={degree}. Raise horizon, or leave it out."
        )
    needed = 2 * m * (horizon or max(1, -(-degree // m))) + m + dataset.x.shape[1]
    lower = "horizon" if horizon else "degree" if degree > m else ""
    require_rows(dataset.sample, needed, "a subspace estimate", lower, dataset.lost)


@estimating()
def degree_form(dataset: Dataset, degree: int) -> Parametrisation:
    """Return the echelon form of this degree that suits the subspace estimate, for `fit`.

    Its indices differ by more than 1 only where BIC finds a forecast to be explained by others.
    Indices that are more alike would then need huge coefficients.
    """
    _require_rows(dataset, degree)
    observation, observed = Observation.of(dataset)
    y, x = observation.approximate(observed), dataset.x
    w = autoregression.filled_by_ar1(y - x @ static_coefficients(y, x).T)
    model = PastAndFuture(w, None, degree).model(degree)
    return echelon.of_degree(model.kronecker_indices(penalty("bic", len(w)) / len(w)))


def _optional_count(low: int) -> Any:
    return lambda name, value: None if value is None else check.count(name, value, low)


class Cca(Estimator):
    """Larimore's subspace estimator. A refit keeps the degree and the echelon form."""

    options: Mapping[str, Option] = {
        "degree": Option(None, _optional_count(0), remembered=False),
        "ic": Option("bic", partial(check.choice, options=CRITERIA), remembered=False),
        "horizon": Option(None, _optional_count(1)),
    }
    name, subject = "cca", "varma.cca"
    label = "canonical correlation analysis (CCA)"

    def default_form(self, dataset: Dataset, request: Request) -> Parametrisation:
        """Return the smallest candidate, white noise. `estimate` chooses the form."""
        return echelon.unrestricted(len(dataset.sample.names), 0, 0)

    def presample(self, form: Parametrisation, dataset: Dataset) -> Presample:
        """Take the stationary start, so that the log-likelihood is the exact one."""
        return Presample()

    @estimating()
    def estimate(self, spec: Specification, dataset: Dataset, request: Request) -> Estimate:
        """Choose the degree unless it is given, and the form in which to write the estimate."""
        y, x, options = dataset.sample.values, dataset.x, request.options
        degree, horizon = options["degree"], options["horizon"]
        _require_rows(dataset, degree or 0, horizon)
        coefs = static_coefficients(y, x)
        analysis = PastAndFuture(y - x @ coefs.T, horizon, degree)
        model = analysis.model(analysis.degree(options["ic"]) if degree is None else degree)
        form = echelon.of_degree(model.kronecker_indices())
        return self._in_form(replace(spec, form=form), model, coefs, analysis)

    @estimating()
    def from_arrays(self, spec: Specification, y: Array, x: Array, /, **options: Any) -> Estimate:
        """Estimate the model of the form's degree, and write it in that form."""
        coefs, degree = static_coefficients(y, x), sum(echelon.row_degrees(spec.form))
        analysis = PastAndFuture(y - x @ coefs.T, options["horizon"], degree)
        return self._in_form(spec, analysis.model(degree), coefs, analysis)

    def _in_form(
        self, spec: Specification, model: InnovationsForm, coefs: Array, analysis: PastAndFuture
    ) -> Estimate:
        """Write a model of this analysis in the specification's echelon form."""
        form, y = spec.form, analysis.w
        theta = form.coordinates(model.in_echelon_form(echelon.row_degrees(form)).stack())
        remarks = notes.persistent(form.reduced(theta), len(y))
        return Estimate(
            spec,
            theta,
            coefs,
            "cca",
            np.nan,  # computed on demand
            np.ones(len(y), dtype=bool),
            notes=(*remarks, *notes.size(spec.size, y.size)),
            singular_values=analysis.correlations,
        )

    def require_estimable(self, spec: Specification, dataset: Dataset) -> None:
        """Make the base class' checks, and check that the rows suffice for the form's degree."""
        super().require_estimable(spec, dataset)
        _require_rows(dataset, sum(echelon.row_degrees(spec.form)))

    def description(self, estimate: Estimate, dataset: Dataset) -> list[str]:
        """Return the summary's line on the canonical correlations."""
        if (values := estimate.singular_values) is None:
            return []
        degree, horizon = (
            sum(echelon.row_degrees(estimate.spec.form)),
            len(values) // len(estimate.coefs),
        )
        listed = ", ".join(f"{value:.2f}" for value in values[: degree + 2])
        return [
            f"The first canonical correlations of {horizon} past and {horizon} future periods are "
            f"{listed}. The state has the first {degree}."
        ]
