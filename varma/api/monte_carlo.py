"""Monte Carlo studies of an estimator."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError, ModelError, VarmaWarning, warn
from varma._types import Array, Seed
from varma.analysis import runner
from varma.models.immutable import inner
from varma.models.model import Model, locate
from varma.models.parametrisation.error_correction import ErrorCorrection
from varma.models.statespace.model import StateSpace
from varma.results.fit import Fit
from varma.results.result import Result
from varma.results.studies.monte_carlo import MonteCarlo

Noise = Callable[[np.random.Generator, int], Any]


@check.flags
def monte_carlo(
    model: Model | StateSpace,
    estimator: Callable[[Array], Result[Any]],
    n: int,
    draws: int = 1000,
    rng: Seed = None,
    *,
    noise: Noise | None = None,
    truth: Mapping[str, float] | None = None,
    statistics: Callable[[Any], Mapping[str, float]] | None = None,
    alpha: float = 0.05,
    n_jobs: int | None = None,
    progress: bool = True,
) -> MonteCarlo:
    """Simulate from a model again and again, and see how an estimator does.

    Parameters
    ----------
    model
        The true process.
    estimator
        Takes an ``(n, m)`` array and returns a fit. A draw fails if it raises, or if its maximum
        likelihood fit does not converge; failures are counted and left out. If it chooses a form,
        coefficients are pooled only among the draws with the same form, or among VARs.
    n, draws, rng
        The size of a sample, the number of samples, and the seed. Each draw gets its own stream,
        so the result does not depend on the workers.
    noise
        ``noise(rng, n)`` gives the ``(n, m)`` innovations of a `Model`, instead of normal ones.
    truth
        True values by parameter name, where they cannot be read off a `Model`.
    statistics
        Takes a fit and returns further numbers to keep, by name.
    alpha
        The share that the intervals leave out.
    n_jobs, progress
        The workers, which are threads unless ``joblib.parallel_config`` says otherwise; and whether
        a long run shows a bar.

    Returns
    -------
    MonteCarlo

    Examples
    --------
    >>> model = varma.Model(ar=0.5)
    >>> study = varma.monte_carlo(model, lambda y: varma.hrk(y, order=(1, 0)), 200, 20, rng=0)
    >>> study.estimates.shape
    (20, 3)
    """
    if not isinstance(model, Model | StateSpace) or not callable(estimator):
        raise ArgumentTypeError(
            "monte_carlo takes a Model or StateSpace, and a function that fits data."
        )
    if noise is not None and not isinstance(model, Model):
        raise ArgumentError("noise is for a Model; a StateSpace draws its own.")
    alpha = check.significance(alpha)
    streams = runner.generators(rng, check.count("draws", draws, 1))
    task = _Experiment(model, estimator, check.count("n", n, 1), noise, statistics)
    outcomes = runner.run(task, streams, "Monte Carlo", n_jobs, progress)
    if not outcomes.results:
        raise ModelError(f"Every draw failed. The commonest reason: {outcomes.reason()}")
    outcomes.report("draws")
    index = pd.Index(list(outcomes.results), name="draw")
    found = _by_form(_with_omitted_lags(list(outcomes.results.values())))
    estimates, stderr, true, extra = (
        pd.DataFrame([getattr(one, part) for one in found], index)
        for part in ("estimates", "stderr", "truth", "statistics")
    )
    stderr = stderr.reindex(columns=estimates.columns)
    values = true.bfill().iloc[0].reindex(estimates.columns).rename("truth")
    for name, value in (truth or {}).items():
        values.iloc[check.position("parameter", name, list(values.index))] = value
    return MonteCarlo(
        values,
        estimates,
        stderr,
        extra,
        pd.Series(outcomes.failures, dtype=object, name="reason"),
        alpha,
        pd.Series([one.label for one in found], index, name="form"),
    )


class _Draw(NamedTuple):
    estimates: dict[str, float]
    stderr: dict[str, float]
    truth: dict[str, float]
    statistics: dict[str, float]
    label: str  # of the fitted form
    family: str  # the forms in which its coefficients mean the same
    coefficients: list[str]  # the parameters whose meaning depends on the family
    lags: dict[str, float]  # the entries of its lag matrices, free or not


def _with_omitted_lags(draws: list[_Draw]) -> list[_Draw]:
    """Count a lag coefficient that only other draws of the family estimate at its value here.

    That is zero where a criterion has dropped it. Leaving such draws out would bias the study.
    """
    estimated = defaultdict[str, dict[str, None]](dict)
    for one in draws:
        estimated[one.family] |= dict.fromkeys(name for name in one.estimates if name in one.lags)

    def completed(one: _Draw) -> _Draw:
        omitted = [name for name in estimated[one.family] if name not in one.estimates]
        values = {name: one.lags.get(name, 0.0) for name in omitted}
        holds_truth = not np.isnan(list(one.truth.values())).all()
        return one._replace(
            estimates=one.estimates | values,
            truth=one.truth | values if holds_truth else one.truth,
            coefficients=[*one.coefficients, *omitted],
        )

    return list(map(completed, draws))


def _by_form(draws: list[_Draw]) -> list[_Draw]:
    """Rename the coefficients of all but the commonest family, so that they are not pooled."""
    (main, count), *others = Counter(one.family for one in draws).most_common()
    if not others:
        return draws
    warn(
        f"The fits differ in their form, and so in the meaning of their coefficients. {count} of "
        f"{len(draws)} have the form {main}, and plain names such as ar1[y1,y1] refer to those "
        "alone. The others' coefficients carry their form in their names; `forms` has them all. "
        "To compare across forms, keep responses or forecasts with statistics=.",
        VarmaWarning,
    )

    def renamed(one: _Draw) -> _Draw:
        names = {name: f"{name} in {one.family}" for name in one.coefficients}
        estimates, stderr, truth = (
            {names.get(name, name): value for name, value in part.items()}
            for part in (one.estimates, one.stderr, one.truth)
        )
        return one._replace(estimates=estimates, stderr=stderr, truth=truth)

    return [one if one.family == main else renamed(one) for one in draws]


def _family(fit: Result[Any]) -> tuple[str, list[str], dict[str, float]]:
    """Return the fit's family, the parameters whose meaning depends on it, and its lags by name.

    A lag of a VAR means the same at any order. One of a VARMA depends on the whole form.
    """
    if not isinstance(fit, Fit):
        return inner(fit).label, [], {}
    spec = inner(fit).spec
    form, names = spec.form, fit.params.index
    family = replace(form, title=form.title.removeprefix("pruned").strip()).label
    if not (form.q or form.has_a0):
        family = "VAR" if form.rank is None else f"VAR of rank {form.rank}"
    # Means and sigma describe the process, whatever its form. Terms of the equation do not.
    is_in_equation = spec.regression.reported or spec.regression.inputs
    of_regression = names[spec.of_regression] if is_in_equation else []
    values = form.fill(fit.params.to_numpy())[:-1].ravel()
    entries = form.entry_names(range(len(values)), inner(fit).dataset.sample.names)
    coefficients = [*names[: form.size][form.moves()], *of_regression]
    return family, coefficients, dict(zip(entries, values.tolist(), strict=True))


@dataclass(frozen=True)
class _Experiment:
    model: Model | StateSpace
    estimator: Callable[[Array], Result[Any]]
    n: int
    noise: Noise | None
    statistics: Callable[[Any], Mapping[str, float]] | None

    def __call__(self, rng: np.random.Generator) -> _Draw:
        if self.noise is not None and isinstance(self.model, Model):
            y = self.model.simulate(self.n, rng, noise=self.noise(rng, self.n))
        else:
            y = self.model.simulate(self.n, rng)
        fit = self.estimator(y)
        if not isinstance(fit, Result):
            raise ArgumentTypeError(f"The estimator must return a fit, not {type(fit).__name__}.")
        if not fit.converged and inner(fit).estimation.estimator.must_converge:
            raise ModelError("The fit did not converge.")
        truth = dict(zip(fit.params.index, self._true_params(fit), strict=True))
        extra = {} if self.statistics is None else dict(self.statistics(fit))
        parts = fit.params.to_dict(), fit.stderr.to_dict(), truth, extra
        return _Draw(*parts, inner(fit).label, *_family(fit))

    def _true_params(self, fit: Result[Any]) -> Array:
        """NaN where the fit's template does not hold the model."""
        params = np.full(len(fit.params), np.nan)
        model = self.model
        if (
            not isinstance(fit, Fit)
            or not isinstance(model, Model)
            or inner(fit).dataset.is_transformed
        ):
            return params
        coefs = np.zeros(inner(fit).estimation.estimate.coefs.shape)
        coefs[:, : inner(fit).dataset.terms.constant] = model.mean[:, None]
        theta = locate(inner(fit).spec.form, model)
        form = inner(fit).spec.form
        if (
            theta is not None
            and isinstance(form, ErrorCorrection)
            and inner(fit).dataset.terms.constant
        ):
            coefs[:, 0] -= form.on_common_trends(form.fill(theta), model.mean)
        if theta is None:
            return params
        return inner(fit).spec.report(np.append(theta, params[: inner(fit).spec.noise.size]), coefs)
