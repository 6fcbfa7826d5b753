"""The shrunk model of docs/theory.md, estimated equation by equation:

    w_it = x_t' b_i + sum_l ar_l[i] z_{t-l} + v_it + ma_i u_{i,t-1}

v is the prediction error. u and z are v and w without the shifts. Each round makes the regressions
that the model so far implies, finds each equation's posterior at the weights of its rows, and then
the posterior of the shocks' laws, which give the next weights.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from varma._errors import DataError
from varma._progress import progress
from varma._running import estimating
from varma._types import Array, Indices
from varma.estimation import notes
from varma.estimation.bayes import steady_state, volatility
from varma.estimation.bayes.correlation import correlations
from varma.estimation.bayes.design import Design
from varma.estimation.bayes.minnesota import Profile, anchored, deviations, ma_prior
from varma.estimation.bayes.regression import (
    NODES,
    Conjugate,
    probabilities,
    root_posterior,
    without_ma,
)
from varma.estimation.bayes.steady_state import Mixture
from varma.estimation.estimate import Estimate
from varma.models.linalg import lower_root
from varma.models.parts.noise.student import CopulaT
from varma.models.parts.regression import in_mean
from varma.models.parts.specification import Specification
from varma.models.reduced import Blocks, Reduced
from varma.models.shifts import cleaned

# Prior standard deviations, in those of a shock: for a regressor, and for the shock before row p.
_FLAT, _SHOCK = 100.0, 3.0
# The lags of other series that adapt to each trial of the MA coefficient. The prior pins the rest.
_NEAR = 2


class Round(NamedTuple):
    """What is estimated in one."""

    of_others: bool  # the other series' lags
    ma: bool
    tightness: bool


# A round leaves about a third of the weights' error.
_ROUNDS = (
    Round(False, True, False),
    Round(False, False, False),
    Round(True, False, True),
    Round(True, True, False),
    Round(True, False, True),
)


class Equations:
    """The state of the estimation, in standard units. w (rows, m) has NaN where it is unknown."""

    def __init__(self, spec: Specification, w: Array, x: Array, options: dict[str, Any]) -> None:
        self.spec, self.options, self.k = spec, options, x.shape[1]
        m, p, constant = spec.form.m, spec.form.p, spec.regression.constant
        self.scale, first_lag = Profile.of(w, options["first_lag"])
        self.centre = np.nanmean(w, axis=0) * constant
        self.w = (w - self.centre) / self.scale
        self.x_centre = x[p:].mean(axis=0) * constant * (np.arange(self.k) > 0)
        self.x_scale = np.sqrt(((x[p:] - self.x_centre) ** 2).mean(axis=0)) + 1e-300
        self.x = (x - self.x_centre) / self.x_scale
        self.seen = ~np.isnan(w[p:].T)
        changes = np.where(options["differences"], w, np.diff(w, axis=0, prepend=np.nan))
        self.rounding = volatility.rounding(np.ascontiguousarray((changes / self.scale)[p:].T))
        # Scaled so that they add up to the effective number of rows (Kish).
        ages = 0.5 ** (np.arange(len(w) - p)[::-1] / options["half_life"]) * self.seen
        self.discounts = ages * (ages.sum(axis=1) / (ages**2).sum(axis=1))[:, None]

        # The coefficients are those of the regressors, the lags and the shock before the sample.
        self.prior_mean = np.zeros((m, self.k + m * p + 1))
        self.prior_mean[np.arange(m), self.k + np.arange(m)] = first_lag
        self.coefficients, self.ma, self.ma_sd = self.prior_mean.copy(), np.zeros(m), np.zeros(m)
        self.grid = np.array([(own, cross) for own in options["own"] for cross in options["cross"]])
        # The posterior's geometric means, and its root mean squares, which give it its width.
        self.tightness = np.tile(np.exp(np.log(self.grid).mean(axis=0)), (m, 1))
        self.intercept_cov: Array = np.zeros((m, m))
        # Under steady states, errors e (m, columns) of the coefficients move the intercepts by
        # -pull @ e @ at_rest, where at_rest has the regressors' values in the steady state.
        self.pull, self.at_rest = np.zeros((m, m)), np.zeros(self.prior_mean.shape[1])
        self.widths, self.spent = self.tightness.copy(), np.zeros(m)
        self.correlation: Array = np.eye(m)
        self.bounds: Array = np.full(m, np.inf)
        self.laws = volatility.Laws(np.zeros((m, 1)), np.zeros((m, 1, 1)))
        self._redesign(is_exact=False)
        self.errors = np.where(self.seen, self.targets, np.nan)
        self.errors -= np.nanmedian(self.errors, axis=1, keepdims=True)
        self._fit_laws()
        self.bounds = spec.noise.bounds(m)

    def run(self) -> "Equations":
        """First on each series' own past, which is cheap and finds its outliers; then on all."""
        rounds, m = list(_ROUNDS), self.spec.form.m
        if self.spec.noise.is_gaussian and self.seen[:, :-1].all():  # the weights are known
            del rounds[0]
        with progress("varma.fit", len(rounds) * m, " regressions") as bar:
            for step, (lags_of_others, finds_ma, finds_tightness) in enumerate(rounds):
                self._redesign(is_exact=step > 0 and rounds[step - 1].of_others)
                at_node = cache(self._filtered)  # which all equations share
                for i in range(m):
                    if finds_ma and self.spec.form.q:
                        self._find_ma(i, self._columns(i, _NEAR * lags_of_others), at_node)
                    used = slice(None) if lags_of_others else self._columns(i, 0)
                    self._regress(i, used, self.grid if finds_tightness else self.tightness[[i]])
                    bar.advance(1)
                self._fit_laws()
        self.correlation = correlations(self._scores().T)
        self._settle_means()
        return self

    @property
    def model(self) -> Reduced:
        """The estimate so far, with the long-run covariance."""
        (m, p), spread = (len(self.ma), self.spec.form.p), np.exp(self.laws.points[:, 0])
        ar = self.coefficients[:, self.k : -1].reshape(m, p, m).swapaxes(0, 1)
        ma = np.diag(self.ma)[None][: self.spec.form.q]
        return Reduced(ar, ma, self.correlation * spread * spread[:, None])

    def prior(self, i: int, own: float, cross: float) -> Array:
        """The standard deviations of equation i's coefficients."""
        form = self.spec.form
        lags = deviations(np.arange(form.m) == i, form.p, own, cross, self.options["decay"])
        return np.concatenate([np.full(self.k, _FLAT), lags.ravel(), [_SHOCK * form.q]])

    def _redesign(self, is_exact: bool) -> None:
        if is_exact and not self.seen[:, :-1].all():
            self.correlation = correlations(self._scores().T)
        model, pushes = self.model, self.x @ self.coefficients[:, : self.k].T
        found = cleaned(model, self.w, pushes, self.laws.scales, self.bounds)
        self.design = Design.of(model, self.x, pushes, self.w, found, is_exact)
        self.targets = self.design.targets - self.prior_mean @ self.design.regressors

    def _columns(self, i: int, lags_of_others: int) -> Indices:
        """All of equation i, but for the later lags of the other series."""
        m, p = self.spec.form.m, self.spec.form.p
        shared = self.k + m * min(lags_of_others, p)
        return np.r_[:shared, shared + i : self.k + m * p : m, self.k + m * p]

    def _filtered(self, ma: float) -> Array:
        return without_ma(self.design.regressors, ma)

    def _find_ma(self, i: int, used: Indices, filtered: Callable[[float], Array]) -> None:
        """The other columns keep their coefficients."""
        held = self.coefficients[i] - self.prior_mean[i]
        held[used] = 0
        target = self.targets[i] - held @ self.design.regressors
        spread, rows = self.prior(i, *self.tightness[i])[used], self.discounts[i].sum()
        own = self.design.regressors[used]

        def evidence(ma: float) -> float:
            regressors = filtered(ma)[used] if ma in NODES else without_ma(own, ma)
            table = self._table(i, regressors, target, ma)
            return Conjugate(self._products(i, table), spread, rows).evidence

        self.ma[i], self.ma_sd[i] = root_posterior(evidence, ma_prior)

    def _table(self, i: int, regressors: Array, target: Array, ma: float) -> Array:
        """Filtered regressors, and below them the filtered target with its shifts."""
        return np.vstack([regressors, without_ma(target[None], ma) + self.design.shifts[i]])

    def _products(self, i: int, table: Array) -> Array:
        """Weighs the table in place."""
        table *= np.sqrt(self.weights[i])
        return table @ table.T

    def _regress(self, i: int, used: Indices | slice, grid: Array) -> None:
        """The posterior mean at the MA coefficient, over these tightnesses."""
        regressors = without_ma(self.design.regressors[used], self.ma[i])
        table = self._table(i, regressors, self.targets[i], self.ma[i])
        products, rows = self._products(i, table.copy()), self.discounts[i].sum()
        fits = [Conjugate(products, self.prior(i, *pair)[used], rows) for pair in grid]
        mass = probabilities(np.array([one.evidence for one in fits]))
        found = mass @ np.array([one.mean for one in fits])
        self.coefficients[i] = self.prior_mean[i]
        self.coefficients[i, used] += found
        self.tightness[i], self.widths[i] = np.exp(mass @ np.log(grid)), np.sqrt(mass @ grid**2)
        if len(fits) == 1:  # at the posterior's central tightness
            self.spent[i] = fits[0].spent
        self.errors[i] = (table[-1] - found @ table[:-1]) * np.sqrt(self.design.inflation[i])

    def _fit_laws(self) -> None:
        """Residuals are smaller than shocks, by the coefficients that were spent on them."""
        rows = self.seen.sum(axis=1)
        errors = self.errors / np.sqrt(np.maximum(1 - self.spent / rows, 0.1))[:, None]
        if not (np.nanmean(errors**2, axis=1) > 1e-14).all():
            raise DataError(
                "A series is an exact function of the past. Drop it, or pass it as exog."
            )
        size = 1 + len(self.spec.noise.parameters)
        start = self.laws.points if self.laws.points.shape[1] == size else None
        self.laws = volatility.posterior(errors, self.rounding, size, start)
        self.weights = self.discounts * volatility.precisions(
            errors, self.rounding, self.laws.scales
        )
        self.shocks = errors

    def _scores(self) -> Array:
        """The normal quantiles that match the shocks, (m, rows)."""
        scales = self.laws.scales
        z = self.shocks / np.sqrt(volatility.squared_scales(self.shocks, scales))
        if self.spec.noise.is_gaussian:
            return z
        nu = scales[3]
        return CopulaT(values=scales[[3, 1, 2]]).normal_scores(z.T * np.sqrt(1 - 2 / nu)).T

    @property
    def information(self) -> Array:
        """The weights whose products with the regressors are the posterior's precision."""
        nu = self.laws.scales[3, :, None]
        return self.weights * (1 + 1 / nu) / (1 + 3 / nu)

    def _settle_means(self) -> None:
        """Give the intercepts their posterior under the prior on the means."""
        if not self.spec.regression.constant:
            return
        ones = np.array([without_ma(self.design.regressors[:1], ma)[0] for ma in self.ma])
        spread = ((self.information * ones**2).sum(axis=1) + _FLAT**-2) ** -0.5
        cov = self.correlation * spread * spread[:, None]
        level = np.eye(len(spread)) - self.model.ar.sum(axis=0)
        if len(series := anchored(self.options)):
            cov = self._anchor(series, cov, level)
        self.coefficients[:, 0], self.intercept_cov = steady_state.intercepts(
            self.coefficients[:, 0], cov, level, dict(self._mean_priors())
        )
        if len(series):
            means = np.linalg.solve(level, self.coefficients @ self.at_rest)
            self.at_rest[self.k : -1] = np.tile(means, self.spec.form.p)

    def _anchor(self, series: Indices, cov: Array, level: Array) -> Array:
        """Move the intercepts by the user's steady states, and return their covariance.

        At rest, inputs are at their sample means, and seasons at their mean over a year, of zero.
        """
        seasons = slice(1, len(self.spec.regression.shift))
        self.at_rest[0], self.at_rest[seasons] = 1, (-self.x_centre / self.x_scale)[seasons]
        values, spreads = self.options["steady_state"][series].T
        centre, scale = self.centre[series], self.scale[series]
        before, to_means = self.coefficients @ self.at_rest, np.linalg.inv(level)[series]
        after, cov, gain = steady_state.conditioned(
            before, cov, to_means, (values - centre) / scale, (spreads / scale) ** 2
        )
        self.coefficients[:, 0] += after - before
        self.pull = gain @ to_means
        return cov

    def _mean_priors(self) -> Iterator[tuple[int, Mixture]]:
        """A change has no drift, or one as large as a change is. Only growth rates keep theirs."""
        pairs = zip(self.options["differences"], self.options["logged"], strict=True)
        chosen = anchored(self.options)
        for i, (differences, is_logged) in enumerate(pairs):
            if differences > is_logged and self.spec.regression.trend == "c" and i not in chosen:
                zero = -self.centre[i] / self.scale[i]
                size = np.sqrt(np.nanmean((self.w[:, i] - zero) ** 2))
                yield i, Mixture(np.full(2, zero), np.array([0, size]))

    def natural(self, coefficients: Array) -> tuple[Array, Array]:
        """The lags (..., p, m, m) and the equation's terms (..., m, k) from (..., m, columns)."""
        m, p, lead = self.spec.form.m, self.spec.form.p, coefficients.shape[:-2]
        ar = coefficients[..., self.k : self.k + p * m].reshape(*lead, m, p, m).swapaxes(-2, -3)
        ar = ar * self.scale[:, None] / self.scale
        terms = coefficients[..., : self.k] * self.scale[:, None] / self.x_scale
        if self.spec.regression.constant:
            terms[..., 0] -= terms @ self.x_centre + ar.sum(axis=-3) @ self.centre
        return ar, terms


@estimating()
def estimate_equations(
    spec: Specification, w: Array, x: Array, options: dict[str, Any]
) -> Estimate:
    """For a form with a diagonal MA part of order 0 or 1."""
    system = Equations(spec, w, x, options).run()
    form, regression, model = spec.form, spec.regression, system.model
    ar, coefs = system.natural(system.coefficients)
    coefs[:, : regression.constant] += system.centre[:, None]
    sigma = model.sigma * system.scale * system.scale[:, None]
    blocks, k = Blocks(np.eye(form.m), ar, model.ma, lower_root(sigma)), len(regression.shift)
    coefs[:, :k] = in_mean(blocks, regression.shift, coefs[:, :k])
    of_noise = system.laws.scales[[3, 1, 2]][: len(spec.noise.parameters)]
    found = (
        *notes.explosive(blocks.reduced(), len(w)),
        *notes.heavy_tails(np.sort(of_noise[:1].ravel())),
        *notes.unfinished(system.laws.converged, False, 0, "Try noise='t', or leave out noise."),
    )
    return Estimate(
        replace(spec, regression=replace(regression, reported=k)),
        np.append(form.coordinates(blocks.stack()), of_noise),
        coefs,
        "minnesota",
        np.nan,
        spec.noise.counted(w, form.p),
        system.laws.converged,
        notes=found,
        options=options | {"tightness": system.tightness},
        working=system,
    )
