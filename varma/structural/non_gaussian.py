"""Identification by independent, fat-tailed shocks, which can also place the MA roots."""

from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from varma import _checks as check
from varma import _polynomials as polynomials
from varma._errors import ArgumentError, IdentificationWarning, warn
from varma._progress import progress
from varma._types import Array, ComplexArray
from varma.estimation.applied import AppliedVarma
from varma.model.distributions import t_log_density
from varma.structural import non_invertible
from varma.structural.by_data import TEST_LEVEL, ByData, StructuralEstimates
from varma.structural.conditional_residuals import ConditionalResiduals
from varma.structural.non_invertible import CircularLikelihood, log_jacobian, shocks_of
from varma.structural.t_shocks import Mixture, fit_mixture

# These are judgements: the most MA roots whose subsets are searched; the rotations from which the
# data's likelihood is maximised, shared among the subsets; the distance within which two maxima
# have the same roots; and the length, in samples, of a circle that leaves the sample's ends apart.
_MAX_ROOTS, _STARTS, _MIN_STARTS, _SAME_ROOT, _SMOOTHING_CIRCLE = 8, 12, 2, 0.05, 8


@dataclass(frozen=True)
class NonGaussian:
    """Identify all shocks as independent ones with fat tails. At most one may be normal.

    Parameters
    ----------
    invertible
        If False, the data also choose which MA roots lie inside the unit circle, as they do when
        people foresee a shock. No VAR can find such shocks. The model may have up to 8 MA roots.

    Notes
    -----
    The errors are B e, where the shocks e are independent, and t-distributed with unit variance.
    Their likelihood is maximised over B and each shock's degrees of freedom, from 2.1 to 200. The
    coefficients stay those of the fit.

    With ``invertible=False``, each subset of the MA roots is reflected in turn, which keeps the
    autocovariances. From there the likelihood is maximised over the coefficients too. The highest
    wins, after a charge of ``log(T) / 2`` for each root inside the unit circle.

    `Fit.identify` shows the estimate, each subset's likelihood and the tests of normality.

    References
    ----------
    - Gouriéroux, C., A. Monfort and J.-P. Renne (2020). Identification and estimation in
      non-fundamental structural VARMA models. *Review of Economic Studies* 87(4), 1915-1953.
    - Lanne, M., M. Meitz and P. Saikkonen (2017). Identification and estimation of non-Gaussian
      structural vector autoregressions. *Journal of Econometrics* 196(2), 288-304.

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]][1:], p_max=2)
    >>> fit.irf(8, varma.NonGaussian()).shape
    (9, 2, 2)
    """

    invertible: bool = True

    def __post_init__(self) -> None:
        check.flag("invertible", self.invertible)


class _Configuration(NamedTuple):
    """One sample's estimate, for one configuration of the MA roots."""

    structure: StructuralEstimates  # a batch of one
    inside: ComplexArray  # the roots inside the unit circle

    @classmethod
    def of(cls, params: Array, lags: Array, nu: Array, loglik: float) -> "_Configuration":
        """Describe the model whose MA part is B_0 e_t + ... + B_q e_{t-q}, for B = `lags`."""
        ma = lags[1:] @ np.linalg.inv(lags[0])
        structure = StructuralEstimates(*(np.array([x]) for x in (params, ma, lags[0], nu, loglik)))
        inverse = polynomials.inverse_roots(-ma)
        return cls(structure, np.sort_complex(1 / inverse[abs(inverse) > 1]))


class IndependentShocks(ByData):
    """The scheme for `NonGaussian`."""

    phrase, parameter = "identified as independent t shocks", "degrees of freedom"
    # Those of the data, the chosen one first. They are set when `found` is computed.
    configurations: list[_Configuration]

    def __init__(self, applied: AppliedVarma, shocks: NonGaussian, order: list[int]) -> None:
        super().__init__(applied, shocks, order)
        roots = len(polynomials.roots(-applied.reduced.ma))
        self.may_reflect = not shocks.invertible and roots > 0
        if not (shocks.invertible or roots):
            warn(
                "invertible=False has no effect, since this fit has no MA roots to place. Fit with "
                "an MA part, such as order=(1, 1), method='penalised'.",
                IdentificationWarning,
            )
        if self.may_reflect and roots > _MAX_ROOTS:
            raise ArgumentError(
                f"invertible=False tries every subset of the MA roots, and takes at most "
                f"{_MAX_ROOTS} roots, but this fit has {roots}. Use fewer series or MA lags."
            )
        estimation = applied.estimation
        if self.may_reflect and (estimation.estimator.has_prior or estimation.estimate.imposed):
            raise ArgumentError(
                "invertible=False estimates the coefficients again, which would discard a prior or "
                "the parameters of fit.at. Fit with method='penalised'."
            )
        if self.may_reflect:
            self.phrase += ", with the MA roots that fit them best"

    def _mixtures(self, errors: Array, weights: Array, chols: Array, is_draw: bool) -> Mixture:
        """Fit t shocks to n samples of errors, whose covariances have the factors `chols`."""
        n, _, m = errors.shape
        if is_draw:  # the estimate's rotation is start enough
            impact, nu = self.found.impact[0], self.found.of_shocks[0]
            rotation = np.linalg.solve(np.linalg.cholesky(impact @ impact.T), impact)
            return fit_mixture(errors, weights, chols @ rotation, nu)
        # The seed is fixed, so that the estimate is repeatable.
        normal = np.random.default_rng(0).standard_normal((max(_MIN_STARTS, _STARTS // n), m, m))
        fits = [fit_mixture(errors, weights, chols @ start) for start in np.linalg.qr(normal)[0]]
        best = np.argmax([fit.loglik for fit in fits], axis=0)
        return Mixture(*(np.array(part)[best, range(n)] for part in zip(*fits, strict=True)))

    def maximise(
        self, params: Array, series: Array, weights: Array, is_draw: bool
    ) -> StructuralEstimates:
        if not self.may_reflect:
            model = self.applied.spec.form.reduced(params)
            mixtures = self._mixtures(self.residuals(params, series), weights, model.chol, is_draw)
            return StructuralEstimates(params, model.ma, *mixtures)
        chosen = []
        for sample in zip(params, series, weights, strict=True):
            configurations = self._searched(*sample, is_draw=is_draw)
            chosen.append(configurations[0].structure)
        if not is_draw:
            self.configurations = configurations
        return StructuralEstimates(*map(np.concatenate, zip(*chosen, strict=True)))

    def _likelihood(
        self, params: Array, series: Array, weights: Array
    ) -> tuple[CircularLikelihood, Array]:
        """Return one sample's likelihood, and the steps in params of its `of_coefficients`."""
        form, steps = self.applied.spec.form, self.residuals.steps
        model, blocks, p = form.reduced(params), form.blocks(params), form.p
        moves_ar = (form.reduced(params + steps).ar != model.ar).any(axis=(1, 2, 3))
        steps = steps[moves_ar | steps[:, form.size :].any(axis=1)]
        changes = np.zeros((len(steps), *series.shape))
        if len(steps):
            up, down = (self.residuals(params + move, series, False) for move in (steps, -steps))
            changes = (up - down) / 2
        # v is made on the circle, so that the fit's own model gives back its residuals.
        errors = self.residuals(params[None], series)[0, p:]
        v = errors + sum(np.roll(errors, j + 1, 0) @ lag.T for j, lag in enumerate(model.ma))
        # A reflection keeps each equation's MA order, and no other restriction on the MA part.
        has_lag = np.vstack([np.ones(form.m), blocks.ma[::-1].any(axis=2).cumsum(axis=0)[::-1]])
        is_free = np.repeat(has_lag > 0, form.m)
        basis = np.eye(len(is_free))[is_free].reshape(-1, form.q + 1, form.m, form.m)
        basis = np.linalg.inv(blocks.a0) * model.scale @ basis
        return CircularLikelihood(v, changes[:, p:], basis, model.chol, weights[p:]), steps

    def _searched(
        self, params: Array, series: Array, weights: Array, *, is_draw: bool
    ) -> list[_Configuration]:
        """Estimate one sample's model from each configuration of its roots, the chosen first."""
        likelihood, steps = self._likelihood(params, series, weights)
        starts = np.array([*non_invertible.configurations(self.applied.spec.form.reduced(params))])
        v, size, m = likelihood.v, weights.sum(), len(self.labels)
        weights = np.tile(likelihood.weights, (len(starts), 1))
        identities = np.tile(np.eye(m), (len(starts), 1, 1))
        # First the shocks' rotation and tails, then the coefficients, and then those two again.
        white = np.array([shocks_of(v, lags) for lags in starts])
        first = self._mixtures(white, weights, identities, is_draw)
        refined = []
        with progress("Placing the MA roots", len(starts), "") as bar:
            for lags, nu in zip(starts @ first.impact[:, None], first.nu, strict=True):
                refined.append(likelihood.refined(lags, nu))
                bar.advance(1)
        shocks = [shocks_of(likelihood.moved(move), lags) for lags, move in refined]
        second, configurations = fit_mixture(np.array(shocks), weights, identities, first.nu), []
        for (lags, move), mixing, nu, of_shocks in zip(refined, *second, strict=True):
            loglik = of_shocks + size * log_jacobian(lags, len(v))
            configurations.append(
                _Configuration.of(params + move @ steps, lags @ mixing, nu, loglik)
            )
        return sorted(
            configurations, key=lambda one: self._charge * len(one.inside) - one.structure.loglik[0]
        )

    @property
    def _charge(self) -> float:
        """What a root inside the circle costs in log-likelihood, which is BIC's for a parameter.

        A root near zero only delays a shock, and without a charge would fit as well as none.
        """
        return float(np.log(self.counted.sum()) / 2)

    def _errors(self, residuals: ConditionalResiduals, params: Array, ma: Array) -> Array:
        if not self.may_reflect:
            return super()._errors(residuals, params, ma)
        errors = residuals(params[None], residuals.series, inverts_ma=False)[0]
        later, lags = errors[residuals.spec.form.p :], np.vstack([np.eye(ma.shape[1])[None], ma])
        later[:] = shocks_of(later, lags, _SMOOTHING_CIRCLE * len(later))
        return errors

    def resampled(self, count: int, method: str, rng: np.random.Generator) -> Array:
        """Draw each shock on its own, so that they are independent."""
        pool, (rows, m) = self.found_shocks[self.counted], self.found_shocks.shape
        return (pool - pool.mean(axis=0))[rng.integers(len(pool), size=(count, rows, m)), range(m)]

    def tests(self) -> pd.DataFrame:
        """Test each shock's normality by a likelihood ratio.

        Between two normal shocks, the estimate picks the direction with the fattest tails. The
        p-value is Davies' (1987) bound for that maximum, since the score is the kurtosis, and has
        the correlation cos^4 between two directions.
        """
        shocks = self.found_shocks[self.counted]
        normal = -(1 + np.log(2 * np.pi * (shocks**2).mean(axis=0))) / 2
        gains = (t_log_density(shocks**2, self.found.of_shocks[0], 1) - normal).sum(axis=0)
        ratios = np.maximum(2 * gains, 0)
        pvalues = np.minimum(scipy.special.ndtr(-np.sqrt(ratios)) + np.exp(-ratios / 2), 1)
        nulls = [f"{name} is normal" for name in self.labels]
        return pd.DataFrame({"statistic": ratios, "pvalue": pvalues}, nulls)

    def root_table(self) -> pd.DataFrame:
        """List each configuration of the MA roots, with its log-likelihood and probability."""
        rows: list[tuple[ComplexArray, float]] = []
        for structure, inside in self.configurations:
            # Several starts may have led to the same roots.
            if not any(
                len(z) == len(inside) and np.allclose(z, inside, 0, _SAME_ROOT) for z, _ in rows
            ):
                rows.append((inside, structure.loglik[0]))
        table = pd.DataFrame(
            [(tuple(np.real_if_close(z).tolist()), value) for z, value in rows],
            columns=["inside", "loglik"],
        )
        charges = self._charge * table["inside"].map(len)
        return table.assign(probability=scipy.special.softmax(table["loglik"] - charges))

    def doubts(self) -> list[str]:
        texts, normal = [], list(compress(self.labels, self.tests()["pvalue"] > TEST_LEVEL))
        if len(normal) > 1:
            texts.append(
                f"The data do not reject that the shocks {check.listing(normal)} are normal. If "
                "more than one is, independence does not tell them apart, and their responses and "
                "bands mean little."
            )
        is_inflated = self.found_shocks[self.counted].var(axis=0) < 0.5  # a judgement
        if heavy := list(compress(self.labels, is_inflated)):
            texts.append(
                f"The tails of {check.listing(heavy)} are so heavy that the t distribution has "
                "over twice the sample's variance. That inflates these shocks' size and their "
                "variance shares, but not the responses of size='unit'. Set outliers to NaN."
            )
        if self.may_reflect:
            table = self.root_table()
            uncharged = scipy.special.softmax(table["loglik"].to_numpy())[0]
            if min(table["probability"][0], uncharged) < 1 - TEST_LEVEL:
                texts.append(
                    "The data cannot tell which MA roots lie inside the unit circle: another "
                    "configuration fits about as well. See fit.identify(shocks).configurations."
                )
        return texts
