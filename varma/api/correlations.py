"""Sample correlations, and the portmanteau test of any residuals."""

from typing import Any

from varma import _checks as check
from varma._errors import ArgumentError
from varma.analysis.testing import diagnostics
from varma.analysis.testing.hypotheses import ChiSquareTest
from varma.data.sample import Sample, as_sample
from varma.data.variation import require_variation
from varma.estimation.regression.ar import moment_factor
from varma.models import moments
from varma.results.correlations import Correlations


def autocorr(y: Any, lags: int) -> Correlations:
    """Sample auto- and cross-correlations ``corr(y[t+k], y[t])`` for k = 0..lags.

    With gaps, each comes from the pairs that are observed.
    """
    sample = _checked(y, lags)
    return Correlations(
        diagnostics.autocorrelations(sample.values, lags), sample.names, len(sample.index)
    )


def partial_autocorr(y: Any, lags: int) -> Correlations:
    """Sample ``corr(y[t+k], y[t])`` given the rows between, for k = 0..lags."""
    sample = _checked(y, lags)
    sample.require_complete("partial_autocorr")
    check.few_states(lags * len(sample.names))
    found = diagnostics.autocorrelations(sample.values, lags)
    moment_factor(found)  # refuses series that their past predicts exactly
    return Correlations(moments.partial_correlations(found), sample.names, len(sample.index))


def portmanteau(residuals: Any, lags: int, n_params: int = 0) -> ChiSquareTest:
    """Hosking's test of residuals' auto- and cross-correlations up to `lags`.

    It has ``m^2 lags - n_params`` degrees of freedom, where `n_params` counts the AR and MA
    coefficients that were fitted. The residuals are not centred. A fit has the same test
    as a method.
    """
    values = _checked(residuals, check.count("lags", lags, 1)).values
    return diagnostics.portmanteau(values, lags, check.count("n_params", n_params))


def _checked(y: Any, lags: int) -> Sample:
    sample = as_sample(y)
    if check.count("lags", lags) >= len(sample.index):
        raise ArgumentError(
            f"lags is {lags}, but there are only {len(sample.index)} observations. Lower it."
        )
    check.affordable(f"lags={lags}", 4 * lags * len(sample.names) ** 2, "Ask for fewer lags.")
    require_variation(sample)
    return sample
