"""The estimators, each with all that the rest of the package needs to know of it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from varma._errors import DataError, VarmaError
from varma._types import Array
from varma.data.dataset import Dataset
from varma.data.variation import require_rows, require_variation
from varma.estimation.bayes.bridge import BridgeSource, estimate_bridges
from varma.estimation.bayes.equations import estimate_equations
from varma.estimation.bayes.posterior import EquationsSource
from varma.estimation.covariance.influence import OlsSource, RegressionSource
from varma.estimation.covariance.relations import JohansenSource
from varma.estimation.covariance.sandwich import Source
from varma.estimation.estimate import Estimate
from varma.estimation.likelihood.ml import estimate_ml, likelihood_source
from varma.estimation.likelihood.refit import Refitter
from varma.estimation.regression.ar import estimate_ar
from varma.estimation.regression.hrk import estimate_hrk
from varma.estimation.regression.johansen import estimate_johansen
from varma.estimation.regression.ols import estimate_ols
from varma.models.parametrisation.affine import Parametrisation
from varma.models.parts.noise import Noise, complete_rows
from varma.models.parts.presample import Conditional, FirstRow, Presample
from varma.models.parts.specification import Specification

# From samples of the series to the params of each, or the reason why it has none.
Refit = Callable[[Array], list[Array | VarmaError]]


class Estimator(NamedTuple):
    """Its functions take an estimate, series y and regressors x."""

    name: str  # as users know it
    label: str
    refit: Callable[[Estimate, Array, Array], Estimate]  # the same estimation on other data
    source: Callable[[Estimate, Array, Array], Source]  # on the estimate's own data
    likelihood: str = ""  # the one that it maximises, if any
    takes_gaps: bool = False
    must_converge: bool = True
    is_sigma_unbiased: bool = False
    has_prior: bool = False
    # Takes the estimate's own data, and gives a faster `refit` for samples like them.
    prepare: Callable[[Estimate, Array, Array], Refit] | None = None

    def presample(self, form: Parametrisation, lags: int = 0) -> Presample:
        """All but the exact likelihood take the first rows as given."""
        if self.likelihood != "exact":
            return Conditional(max(form.p, lags), max(form.p, lags))
        return Presample() if form.rank is None else FirstRow()

    def refitter(self, estimate: Estimate, y: Array, x: Array) -> Refit:
        """For samples like y."""
        if self.prepare is None:
            return partial(_one_by_one, self.refit, estimate, x)
        return self.prepare(estimate, y, x)

    def require_estimable(self, spec: Specification, dataset: Dataset) -> None:
        """Refuse data on which it cannot fit this specification."""
        sample, form = dataset.sample, spec.form
        if form.m != len(sample.names):
            raise DataError(
                f"y has {len(sample.names)} series, but the template or the Kronecker indices are "
                f"for {form.m}. Data have the shape (time, series)."
            )
        if not spec.noise.is_normal:
            _require_residuals(spec, dataset, self.has_prior)
        elif not self.takes_gaps:
            sample.require_complete(self.label[0].upper() + self.label[1:])
        needed = form.p + dataset.x.shape[1] + 6 if self.has_prior else spec.rows_needed
        require_rows(sample, needed, f"a {form.label}")
        require_variation(sample, collinear=self.has_prior)
        dataset.require_independent_regressors()


def _require_residuals(spec: Specification, dataset: Dataset, by_equation: bool) -> None:
    """Scales follow the shocks row by row, so most of those must be known."""
    share = complete_rows(dataset.sample.values, 0).mean()
    if max(dataset.spans) > 1 and not (by_equation and spec.noise.kind == "t"):
        raise DataError(
            f"noise={spec.noise.kind!r} needs each date's shocks, but an aggregate's are unseen. "
            "Use noise='t' with prior='minnesota' and no structure, or leave out noise."
        )
    if share < 0.7 and not by_equation:
        raise DataError(
            f"noise={spec.noise.kind!r} needs each date's shocks, but only {share:.0%} of the "
            "dates are complete. Leave out noise, and set outliers to NaN."
        )


def _one_by_one(
    refit: Callable[[Estimate, Array, Array], Estimate], old: Estimate, x: Array, samples: Array
) -> list[Array | VarmaError]:
    found: list[Array | VarmaError] = []
    for y in samples:
        try:
            found.append(refit(old, y, x).params)
        except VarmaError as error:
            found.append(error)
    return found


def _climb(old: Estimate, y: Array, x: Array) -> Estimate:
    spec = replace(old.spec, presample=ESTIMATORS[old.method].presample(old.spec.form))
    return estimate_ml(spec, y, x, (old.theta, old.beta))


def _hrk(old: Estimate, y: Array, x: Array) -> Estimate:
    return estimate_hrk(old.spec, y, x, **old.options)


def _textbook(old: Estimate, y: Array, x: Array) -> Estimate:
    return estimate_ols(old.spec, y, x)


def _johansen(old: Estimate, y: Array, x: Array) -> Estimate:
    return estimate_johansen(old.spec, y, x)


def _johansen_source(estimate: Estimate, y: Array, x: Array) -> Source:
    return JohansenSource(likelihood_source(estimate, y, x), estimate.spec)


def _equations(old: Estimate, y: Array, x: Array) -> Estimate:
    spec = replace(old.spec, noise=Noise(old.spec.noise.kind))
    return estimate_equations(spec, y, x, old.options)


def _bridges(old: Estimate, y: Array, x: Array) -> Estimate:
    return estimate_bridges(old.spec, y, x, old.options)


def _ar(old: Estimate, y: Array, x: Array) -> Estimate:
    spec = old.spec
    return estimate_ar(spec.regression, y, old.method, spec.form.p, "max", old.options["mean"])


_likelihood = partial(Estimator, refit=_climb, source=likelihood_source, prepare=Refitter)
_shrinking = partial(
    Estimator, "minnesota", takes_gaps=True, is_sigma_unbiased=True, has_prior=True
)
ESTIMATORS = {
    "exact": _likelihood("exact", "exact maximum likelihood", likelihood="exact", takes_gaps=True),
    "conditional": _likelihood(
        "conditional", "conditional maximum likelihood", likelihood="conditional"
    ),
    "johansen": Estimator(
        "conditional", "Johansen's maximum likelihood", _johansen, _johansen_source, "conditional"
    ),
    "minnesota": _shrinking("Minnesota prior, by equations", _equations, EquationsSource),
    "bridge": _shrinking("Minnesota prior, bridge equations", _bridges, BridgeSource),
    "hrk": Estimator(
        "hrk", "Hannan-Rissanen-Kavalieris (HRK)", _hrk, RegressionSource, must_converge=False
    ),
    "textbook": Estimator(
        "ols", "least squares", _textbook, OlsSource, "conditional", is_sigma_unbiased=True
    ),
    "ols": Estimator("ols", "least squares", _ar, RegressionSource, "conditional"),
    "yule-walker": Estimator("yule-walker", "Yule-Walker", _ar, RegressionSource),
    "whittle": Estimator("whittle", "Whittle's recursion", _ar, RegressionSource),
}
