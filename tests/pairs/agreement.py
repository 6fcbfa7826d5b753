"""What it means for two results to agree, with the reason for each tolerance."""

from functools import lru_cache

import numpy as np

from tests.pairs.kinds import NAMES
from tests.pairs.recording import keep

# In standard errors. Filters near unit roots lose about half of the digits.
ROUNDING = 1e-6
# A search that ends within 5e-5 of the log-likelihood's maximum is within sqrt(2 * 5e-5) of it.
SEARCH = 0.01
# A row moves an estimate by about z / sqrt(rows), with z the row's standardised score.
ONE_ROW = 0.5
# In widths of the interval: several Monte Carlo errors of a quantile of 16,000 paths.
QUANTILE = 0.05
# In Monte Carlo errors: one false alarm in two million comparisons.
CHANCE = 5
# The quartiles tell a t law from a normal one of the same variance; the 95% limits hardly do.
ALPHAS = (0.05, 0.5)


def _array(values):
    return np.asarray(values.to_numpy() if hasattr(values, "to_numpy") else values, dtype=float)


def close(what, found, expected, unit=1.0, tolerance=ROUNDING):
    """The same shape and gaps, and no difference above `tolerance` times `unit`."""
    found, expected, unit = map(_array, (found, expected, unit))
    keep(what, found)
    assert found.shape == expected.shape, f"{what}: shape {found.shape}, not {expected.shape}"
    assert (np.isnan(found) == np.isnan(expected)).all(), f"{what}: NaN in other places"
    known = ~np.isnan(expected)
    assert known.any(), f"{what}: nothing to compare"
    error = (abs(found - expected) / unit)[known].max()
    assert error <= tolerance, f"{what}: off by {error:.2g}, where {tolerance:.2g} is allowed"


@lru_cache(maxsize=8)  # one forecast is compared with many others
def _table(law):
    """The dates, the series, and by these the mean, standard error and limits of each interval."""
    mean = law.mean
    limits = [part for alpha in ALPHAS for part in np.hsplit(law.conf_int(alpha).to_numpy(), 2)]
    return (
        mean.index,
        list(mean.columns),
        np.array([mean.to_numpy(), law.stderr.to_numpy(), *limits]),
    )


def same_law(case, found, expected, *, steps=None, series=NAMES, units=1.0, tolerance=ROUNDING):
    """Two predictions have the same mean, standard error and intervals at the second's dates."""
    dates = _table(expected)[0][:steps]

    def cut(law):
        index, names, values = _table(law)
        first = index.get_loc(dates[0])
        return values[:, first : first + len(dates), [names.index(name) for name in series]]

    ours, theirs = cut(found) / np.asarray(units), cut(expected)
    close("mean", ours[0], theirs[0], theirs[1], tolerance)
    close("stderr", ours[1], theirs[1], theirs[1], tolerance)
    for lower in range(2, len(ours), 2):
        same_interval(case, ours[lower : lower + 2], theirs[lower : lower + 2], tolerance)


def same_interval(case, found, expected, tolerance=ROUNDING):
    width = np.asarray(expected[1] - expected[0])
    close("interval", found, expected, width, tolerance if case.is_normal else QUANTILE)


def same_fit(case, found, expected, tolerance=ROUNDING):
    """Two fits to the same data have the same parameters, likelihood, residuals and forecasts."""
    assert found.method == expected.method, f"method {found.method}, not {expected.method}"
    assert list(found.params.index) == list(expected.params.index), "other parameters"
    errors = expected.residuals.to_numpy()
    close("residuals", found.residuals, errors, np.nanstd(errors, axis=0), tolerance)
    ours, theirs = case.ahead(found), case.ahead(expected)
    close("mean", ours.mean, theirs.mean, theirs.stderr, tolerance)
    close("stderr", ours.stderr, theirs.stderr, theirs.stderr, tolerance)
    # With a prior the likelihood has a slope at the estimate, of a few units per standard error.
    close("loglik", found.loglik, expected.loglik, 10, tolerance)


def has_share(what, events, share, reference=16_000):
    """So many of the paths meet a limit, which may itself come from `reference` paths."""
    error = np.sqrt(share * (1 - share) * (1 / len(events) + 1 / reference))
    found = events.mean(axis=0)
    close(what, found, np.full_like(found, share), error, CHANCE)


def has_quantiles(paths, law):
    """The intervals of the last dates leave out their share of the paths on each side."""
    limits = _table(law)[2][2:, -paths.shape[1] :]
    for alpha, lower, upper in zip(ALPHAS, limits[::2], limits[1::2], strict=True):
        has_share("paths below the interval", paths < lower, alpha / 2)
        has_share("paths above the interval", paths > upper, alpha / 2)
