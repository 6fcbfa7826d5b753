"""Monte Carlo studies of an estimator, and their result."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from varma import _checks as check
from varma import _parallel as parallel
from varma._errors import ArgumentError, ArgumentTypeError, ModelError, VarmaWarning, warn
from varma._immutable import inner
from varma._types import Array, Seed
from varma.diagnostics.plots import normal_histogram
from varma.fitting.fit import Fit
from varma.fitting.result import Result
from varma.model.error_correction import ErrorCorrection
from varma.model.model import Model, locate
from varma.reporting import labelled, panels
from varma.statespace.state_space import StateSpace

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class MonteCarlo:
    """The result of `varma.monte_carlo`. The frames have a row for each draw that succeeded.

    Attributes
    ----------
    truth, estimates, stderr
        The parameters' true values (NaN if the model gives none), estimates and standard errors.
    statistics
        What the `statistics` function returned.
    failures
        The reason for each failed draw.
    alpha
        The significance level of the confidence intervals whose coverage `table` reports.
    forms
        The model that each draw fitted, such as "VAR(2)". A lag that the draw dropped has estimate
        zero and no standard error. Coefficients that belong to other models are NaN in its row.
    """

    truth: pd.Series
    estimates: pd.DataFrame
    stderr: pd.DataFrame
    statistics: pd.DataFrame
    failures: pd.Series
    alpha: float
    forms: pd.Series

    @property
    def tstats(self) -> pd.DataFrame:
        """``(estimates - truth) / stderr``, which should be standard normal."""
        return (self.estimates - self.truth) / self.stderr

    @property
    def table(self) -> pd.DataFrame:
        """For each parameter: bias, RMSE, the t-statistics' moments and the intervals' coverage.

        Each row rests on the draws that estimate that parameter. An estimate without a standard
        error counts as covering only if it equals the true value, as a correctly dropped lag does.
        """
        errors, t = self.estimates - self.truth, self.tstats
        is_covered = (abs(t) <= scipy.special.ndtri(1 - self.alpha / 2)) | (errors == 0)
        covering = is_covered.sum() / self.estimates.count()
        columns = {
            "truth": self.truth,
            "bias": errors.mean(),
            "rmse": (errors**2).mean() ** 0.5,
            "mean_stderr": self.stderr.mean(),
            "t_mean": t.mean(),
            "t_std": t.std(),
            "coverage": covering.where(self.truth.notna()),
        }
        return pd.DataFrame(columns)

    def to_xarray(self) -> "xr.Dataset":
        """Return the draws as an xarray Dataset. This needs ``pip install xarray``.

        Returns
        -------
        Dataset
            ``estimates``, ``stderr`` and ``tstats`` by ``draw`` and ``parameter``; the ``truth`` by
            ``parameter``; and any ``statistics`` by ``draw`` and ``statistic``.

        Examples
        --------
        >>> model = varma.Model(ar=0.5)
        >>> study = varma.monte_carlo(model, lambda y: varma.hrk(y, order=(1, 0)), 100, 20, rng=0)
        >>> study.to_xarray()["estimates"].sel(parameter="ar1[y1,y1]").shape
        (20,)
        """
        names = self.estimates.columns
        axes = {"draw": self.estimates.index, "parameter": names}
        parts: dict[str, Any] = {
            name: (("draw", "parameter"), getattr(self, name).reindex(columns=names))
            for name in ("estimates", "stderr", "tstats")
        }
        parts["truth"] = ("parameter",), self.truth.reindex(names)
        if len(self.statistics.columns):
            axes["statistic"] = self.statistics.columns
            parts["statistics"] = ("draw", "statistic"), self.statistics
        return labelled.xarray_dataset(axes, parts)

    def plot(
        self, ax: panels.AxesLike | None = None, *, params: Hashable | Iterable[Hashable] = None
    ) -> panels.Grid:
        """Draw histograms of the t-statistics, against the standard normal density.

        Parameters
        ----------
        ax
            One axes for each parameter. By default a new figure.
        params
            The names of the parameters to show; by default all that have a true value.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> model = varma.Model(ar=0.5)
        >>> study = varma.monte_carlo(model, lambda y: varma.hrk(y, order=(1, 0)), 100, 20, rng=0)
        >>> study.plot(params="ar1[y1,y1]").shape
        (1,)
        """
        shown = check.positions("parameter", params, list(self.truth.index))
        t = self.tstats.iloc[:, shown].dropna(axis=1, how="all")
        count = check.count("The number of parameters with a true value", t.shape[1], 1)
        axes = panels.panel_list(ax, count, wide=False)
        for panel, (name, values) in zip(axes, t.items(), strict=True):
            # The limit is a judgement, so that a wild draw does not squash the histogram.
            normal_histogram(panel, values.dropna().clip(-6, 6).to_numpy())
            panels.set_title(panel, name)
        panels.x_label(axes, "t-statistic")
        return axes

    def __repr__(self) -> str:
        return f"{len(self.estimates)} draws, {len(self.failures)} failed\n{self.table}"


@check.flags
def monte_carlo(
    model: Model | StateSpace,
    estimator: Callable[[Array], Result[Any]],
    n: int,
    draws: int = 1000,
    rng: Seed = None,
    *,
    noise: Callable[[np.random.Generator, int], Any] | None = None,
    truth: Mapping[str, float] | None = None,
    statistics: Callable[[Any], Mapping[str, float]] | None = None,
    alpha: float = 0.05,
    n_jobs: int | None = None,
    progress: bool = True,
) -> MonteCarlo:
    """Measure an estimator's bias, error and coverage on samples simulated from a model.

    Parameters
    ----------
    model
        The true process.
    estimator
        Takes an ``(n, m)`` array and returns a fit. A draw fails if it raises, or if its maximum
        likelihood fit does not converge; failures are counted and left out. If it picks orders,
        coefficients are pooled only among the draws that select the same model, or among VARs.
    n, draws, rng
        The size of a sample, the number of samples, and the seed. Each draw gets its own stream,
        so the result does not depend on the workers.
    noise
        ``noise(rng, n)`` gives the ``(n, m)`` innovations of a `Model`, instead of normal draws.
    truth
        True values by parameter name, where they cannot be read off a `Model`.
    statistics
        Takes a fit and returns further numbers to keep, by name.
    alpha
        The probability outside each interval: 0.05 for 95%.
    n_jobs, progress
        The number of workers, which are threads unless ``joblib.parallel_config`` says otherwise;
        and whether a long run shows a progress bar.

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
    # With its lagged data and derivatives, a fit takes 50 numbers for each value: a judgement.
    series = model.n_series if isinstance(model, Model) else model.design.shape[-2]
    size = 50 * check.count("n", n, 1) * series
    check.affordable(f"A fit to a sample of n={n}", size, "Lower n.")
    if not isinstance(truth, Mapping | pd.Series | None):
        raise ArgumentTypeError(f"truth must be a dict of values by parameter, not {truth!r}.")
    streams = parallel.generators(rng, check.count("draws", draws, 1))
    task = partial(_replicate, model, estimator, check.count("n", n, 1), noise, statistics)
    outcomes = parallel.run(task, streams, "Monte Carlo", n_jobs, progress)
    if not outcomes.results:
        raise ModelError(f"Every draw failed. The commonest reason: {outcomes.reason()}")
    outcomes.report("draws")
    index, results = pd.Index(list(outcomes.results), name="draw"), list(outcomes.results.values())
    _add_omitted_lags(results)
    _rename_by_family(results)
    estimates, stderr, true, extra = (
        pd.DataFrame([getattr(draw, part) for draw in results], index)
        for part in ("estimates", "stderr", "truth", "statistics")
    )
    stderr = stderr.reindex(columns=estimates.columns)
    values = true.bfill().iloc[0].reindex(estimates.columns).rename("truth")
    for name, value in ({} if truth is None else truth).items():
        values.iloc[check.position("parameter", name, list(values.index))] = value
    failures = pd.Series(outcomes.failures, dtype=object, name="reason")
    forms = pd.Series([draw.label for draw in results], index, name="form")
    return MonteCarlo(values, estimates, stderr, extra, failures, alpha, forms)


class _Replication(NamedTuple):
    """The results of one replication. Its dicts are by the name of a parameter or statistic."""

    estimates: dict[str, float]
    stderr: dict[str, float]
    truth: dict[str, float]
    statistics: dict[str, float]
    label: str  # of the fitted form
    family: str  # shared by the forms whose estimates can be pooled: see `_family`
    coefficients: list[str]  # the parameters whose meaning depends on the family
    lags: dict[str, float]  # the entries of its lag matrices, free or not


def _replicate(
    model: Model | StateSpace,
    estimator: Callable[[Array], Result[Any]],
    n: int,
    noise: Callable[[np.random.Generator, int], Any] | None,
    statistics: Callable[[Any], Mapping[str, float]] | None,
    rng: np.random.Generator,
) -> _Replication:
    """Simulate a sample, fit it, and return the results. The arguments are `monte_carlo`'s."""
    options = {} if noise is None else {"noise": noise(rng, n)}
    fit = estimator(model.simulate(n, rng, **options))
    if not isinstance(fit, Result):
        raise ArgumentTypeError(f"The estimator must return a fit, not {type(fit).__name__}.")
    if not fit.converged and inner(fit).estimation.estimator.must_converge:
        raise ModelError("The fit did not converge.")
    truth = dict(zip(fit.params.index, _true_params(model, fit), strict=True))
    extra = {} if statistics is None else dict(statistics(fit))
    parts = fit.params.to_dict(), fit.stderr.to_dict(), truth, extra
    return _Replication(*parts, inner(fit).label, *_family(fit))


def _true_params(model: Model | StateSpace, fit: Result[Any]) -> Array:
    """Return the true values of the fit's parameters; NaN if its form does not nest `model`."""
    unknown = np.full(len(fit.params), np.nan)
    if not isinstance(fit, Fit) or not isinstance(model, Model):
        return unknown
    spec, dataset = inner(fit).spec, inner(fit).dataset
    if dataset.is_transformed or (theta := locate(spec.form, model)) is None:
        return unknown
    coefs = np.zeros(inner(fit).estimation.estimate.coefs.shape)
    if dataset.terms.constant:
        coefs[:, 0] = model.mean
        if isinstance(spec.form, ErrorCorrection):
            coefs[:, 0] -= spec.form.on_common_trends(spec.form.fill(theta), model.mean)
    return spec.report(np.append(theta, unknown[: spec.noise.size]), coefs)


def _family(fit: Result[Any]) -> tuple[str, list[str], dict[str, float]]:
    """Return the fit's family, the parameters whose meaning depends on it, and its lags by name.

    A family is a set of forms whose estimates can be pooled. A VAR's lag coefficient means the same
    at any order, but a VARMA's depends on the whole form.
    """
    if not isinstance(fit, Fit):
        return inner(fit).label, [], {}
    spec = inner(fit).spec
    form, names = spec.form, fit.params.index
    family = replace(form, title=form.title.removeprefix("pruned").strip()).label
    if not (form.q or form.has_a0):
        family = "VAR" if form.rank is None else f"VAR of rank {form.rank}"
    # Means and sigma mean the same in any form; intercepts and exogenous coefficients do not.
    is_in_equation = spec.regression.reported or spec.regression.inputs
    of_regression = names[spec.of_regression] if is_in_equation else []
    values = form.fill(fit.params.to_numpy())[:-1].ravel()
    entries = form.entry_names(range(len(values)), inner(fit).dataset.sample.names)
    coefficients = [*names[: form.size][form.params_in()], *of_regression]
    return family, coefficients, dict(zip(entries, values.tolist(), strict=True))


def _add_omitted_lags(draws: list[_Replication]) -> None:
    """Add to each draw the lag coefficients that only other draws of its family estimate.

    Each gets its fixed value, which is zero if a criterion dropped it. Leaving such draws out would
    bias the study.
    """
    estimated = defaultdict[str, dict[str, None]](dict)
    for draw in draws:
        estimated[draw.family] |= {name: None for name in draw.estimates if name in draw.lags}
    for draw in draws:
        omitted = [name for name in estimated[draw.family] if name not in draw.estimates]
        values = {name: draw.lags.get(name, 0.0) for name in omitted}
        if not np.isnan(list(draw.truth.values())).all():
            draw.truth.update(values)
        draw.estimates.update(values)
        draw.coefficients.extend(omitted)


def _rename_by_family(draws: list[_Replication]) -> None:
    """Rename the coefficients of all but the commonest family, so that they are not pooled."""
    (main, count), *others = Counter(draw.family for draw in draws).most_common()
    if not others:
        return
    warn(
        f"The fits differ in their form, and so in the meaning of their coefficients. {count} of "
        f"{len(draws)} have the form {main}, and plain names such as ar1[y1,y1] refer to those "
        "alone. The others' coefficients carry their form in their names; `forms` has them all. "
        "To compare across forms, keep responses or forecasts with statistics=.",
        VarmaWarning,
    )
    for draw in draws:
        if draw.family != main:
            names = {name: f"{name} in {draw.family}" for name in draw.coefficients}
            for part in (draw.estimates, draw.stderr, draw.truth):
                for name in list(part):  # all are reinserted, to keep their order
                    part[names.get(name, name)] = part.pop(name)
