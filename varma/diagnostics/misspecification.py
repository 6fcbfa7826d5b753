"""Two faults of a fitted mean that spoil forecasts: a seasonal pattern, and a skewed drift."""

from collections.abc import Iterator

import numpy as np
import scipy

from varma import _checks as check
from varma._errors import ModelError, VarmaWarning
from varma._types import Array
from varma.data import dates
from varma.estimation.applied import AppliedVarma
from varma.estimation.estimate import Note
from varma.model.distributions import MultivariateT

# The level of the test for seasonal residuals, shared among the series. It is the level at which
# the X-11 program reports stable seasonality.
_SEASONAL_LEVEL = 0.001
# The least share of the residuals' variance that the seasons must explain: a judgement, at which
# dummies would cut the forecast errors by 5%. Long adjusted series often have weaker patterns.
_SEASONAL_SHARE = 0.1


def misspecifications(applied: AppliedVarma) -> list[Note]:
    """Return the warnings of seasonal residuals, and of drifts that skewed errors have moved."""
    try:
        return [*_seasonal_residuals(applied), *_skewed_drifts(applied)]
    except ModelError:  # a degenerate fit has no residuals, and its own notes say why
        return []


def _seasonal_residuals(applied: AppliedVarma) -> Iterator[Note]:
    """Test whether each series' residuals differ by season, and name those that plainly do."""
    dataset = applied.dataset
    if not (period := dates.per_year(dataset.sample.index)):
        return
    w, names = dataset.sample.values, dataset.sample.names
    seasons, limit = np.arange(len(w)) % period, _SEASONAL_LEVEL / len(names)
    found = [i for i, span in enumerate(dataset.spans) if span == 1]
    if not np.isnan(w).any() and applied.distribution.is_gaussian:
        # The recursion's residuals are far cheaper than the filter's, which only confirm a finding.
        w = w - applied.spec.mean_path(applied.params, dataset.x)
        errors = applied.reduced.residuals(w, applied.spec.form.p)[applied.spec.form.p :]
        found = [i for i in found if _differs_by_group(errors[:, i], seasons[: len(errors)], limit)]
    if found := [
        i for i in found if _differs_by_group(applied.innovations.errors[:, i], seasons, limit)
    ]:
        listed = [names[i] for i in sorted({*found, *dataset.terms.seasonal_series})]
        seasonal = listed if "seasonal series" in applied.estimation.estimator.supports else True
        yield Note(
            VarmaWarning,
            f"The residuals of {check.listing((names[i] for i in found), 8)} have a seasonal "
            f"pattern, which forecasts will miss. Pass seasonal={seasonal} for seasonal dummies, "
            "or use seasonally adjusted data.",
        )


def _differs_by_group(values: Array, groups: np.ndarray, level: float) -> bool:
    """Tell whether Kruskal and Wallis' test rejects, and groups explain enough of the ranks."""
    is_seen = ~np.isnan(values)
    n, groups = is_seen.sum(), groups[is_seen]
    sums = np.bincount(groups[values[is_seen].argsort()], np.arange(n) - (n - 1) / 2)  # of ranks
    counts = np.bincount(groups)
    statistic = 12 * (sums**2 / np.maximum(counts, 1)).sum() / max(n * (n + 1), 1)
    df = max(np.count_nonzero(counts) - 1, 1)
    is_large = statistic - df > _SEASONAL_SHARE * (n - 1 - df)  # as an adjusted R-squared
    return bool(is_large and scipy.special.chdtrc(df, statistic) < level)


def _skewed_drifts(applied: AppliedVarma) -> Iterator[Note]:
    """Yield a note if multivariate t errors have moved a growth rate's mean from the sample's.

    The estimate sets a weighted mean of the errors to zero. The move is large if it leaves their
    plain mean more than one standard error from zero. That is a judgement of what matters to a
    forecast, and no test of skewness.
    """
    dataset, regression = applied.dataset, applied.spec.regression
    if not isinstance(applied.distribution, MultivariateT) or regression.trend != "c":
        return
    if not np.isnan(regression.pattern[:, 0]).all():  # a fixed mean moves the others too
        return
    errors = applied.innovations.errors[applied.counted]
    is_off = errors.sum(axis=0) ** 2 > (errors**2).sum(axis=0)
    is_off &= np.array(dataset.codes) == 5  # "log-diff"
    fitted = applied.spec.mean_path(applied.params, dataset.x).mean(axis=0)
    means = np.nanmean(dataset.sample.values, axis=0)
    drifts = [
        f"{dataset.sample.names[i]} {dataset.mean_in_words(i, fitted[i])}, against "
        f"{dataset.mean_in_words(i, means[i])}"
        for i in np.flatnonzero(is_off).tolist()
    ]
    if drifts:
        yield Note(
            VarmaWarning,
            "Fitted growth differs from its sample mean, and distant forecasts compound that: "
            f"{'; '.join(drifts)}. The t distribution gives little weight to a date at which any "
            "series has a large error, and at such dates these series mostly moved one way. Set "
            "the drift by fixed={'mean[name]': value}, or use prior='minnesota' without an "
            "order or a method, which weights each series by its own errors.",
        )
