"""Monte Carlo studies of an estimator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError, ModelError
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
        likelihood fit does not converge; failures are counted and left out.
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
    estimates, stderr, true, extra = (
        pd.DataFrame(list(part), index) for part in zip(*outcomes.results.values(), strict=True)
    )
    values = true.bfill().iloc[0].rename("truth")
    for name, value in (truth or {}).items():
        values.iloc[check.position("parameter", name, list(values.index))] = value
    return MonteCarlo(
        values,
        estimates,
        stderr,
        extra,
        pd.Series(outcomes.failures, dtype=object, name="reason"),
        alpha,
    )


class _Draw(NamedTuple):
    estimates: dict[str, float]
    stderr: dict[str, float]
    truth: dict[str, float]
    statistics: dict[str, float]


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
        if not fit.converged and inner(fit).estimator.must_converge:
            raise ModelError("The fit did not converge.")
        truth = dict(zip(fit.params.index, self._true_params(fit), strict=True))
        extra = {} if self.statistics is None else dict(self.statistics(fit))
        return _Draw(fit.params.to_dict(), fit.stderr.to_dict(), truth, extra)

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
        coefs = np.zeros(inner(fit).estimate.coefs.shape)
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
