"""A fit's methods for structural shocks, their effects, and causality."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Literal

import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentTypeError
from varma._immutable import Facade, inner
from varma._types import Seed
from varma.data.sample import Sample
from varma.diagnostics import hypotheses
from varma.diagnostics.hypotheses import ChiSquareTest
from varma.estimation.applied import AppliedVarma
from varma.structural import responses
from varma.structural.bands import BandOptions
from varma.structural.bootstrap import Resampling
from varma.structural.decomposition import HistoricalDecomposition, HistoryOutput, Shocks
from varma.structural.draws import smoothed_errors
from varma.structural.identification import Identification, scheme_of
from varma.structural.responses import ResponseOutput, Responses, Size
from varma.structural.schemes import Instrument
from varma.structural.uncertainty import SourceName, evaluate_with_bands

# One name or position, or several. None is hashable too, and stands for the default.
NameOrNames = Hashable | Iterable[Hashable]


@check.flags
def irf(
    self: Facade[AppliedVarma],
    steps: int,
    shocks: Identification = "cholesky",
    bands: SourceName | None = None,
    rng: Seed = None,
    *,
    impulse: NameOrNames = None,
    response: NameOrNames = None,
    ordering: NameOrNames = None,
    size: Size = "sd",
    cumulative: bool | NameOrNames = False,
    levels: bool = False,
    alpha: float | Sequence[float] = 0.05,
    simultaneous: bool = False,
    draws: int = 1000,
    resample: Resampling = "residual",
    block: int | None = None,
    bias_correct: bool = True,
    volatility: Hashable = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Responses:
    """Impulse responses ``[step, variable, shock]`` for steps 0..steps.

    Parameters
    ----------
    steps
        The last step. Step 0 is the impact.
    shocks
        ``"cholesky"``, ``"long_run"``, ``"generalised"``, an `Instrument`, `Restrictions`,
        `Signs`, `MaxShare`, a matrix or vector of impacts, or None for a unit change in each
        prediction error.
    bands
        ``"delta"``, ``"bootstrap"``, ``"posterior"``, or where restrictions admit many shocks
        also ``"rotations"``.
    rng
        Seeds the bootstrap and the rotations.
    impulse, response
        The names of the shocks and series to keep. A regressor's name as `impulse` gives its
        dynamic multipliers: the responses to a rise of 1 in the regressor for one period.
    ordering
        The series' names in the order of a Cholesky or long-run identification.
    volatility
        Under ``noise="t-garch"``, the date whose variances the shocks have. By default they have
        the sample's average variances.
    size
        ``"sd"``, or ``"unit"`` for a shock that moves its own series by 1 on impact.
    cumulative
        Sum the responses over the steps: True for all series, or the names of some.
    levels
        Undo the differencing of the fit's `transform`. A level modelled in logs responds in logs.
    alpha
        The probability outside the band: 0.05 for 95%. Several give nested bands from the same
        draws: ``(0.32, 0.1)`` for 68% and 90%.
    simultaneous
        Make the bands cover whole paths, and not each step on its own.
    draws
        The number of bootstrap refits, of posterior draws, or else of rotations.
    resample, block
        The kind of bootstrap, ``"residual"``, ``"wild"`` or ``"block"``, and the block length.
    bias_correct
        Take the estimator's bias out of the bands: by Kilian's method for a bootstrap, and for
        sigma's degrees of freedom. The estimate stays as it is, so it can lie outside its band.
        Posterior bands do not depend on it: they always allow for those degrees of freedom.
    n_jobs, progress
        The number of workers, and whether a long run shows a progress bar.

    Returns
    -------
    Responses

    Notes
    -----
    The responses are Psi_h B, for the moving average coefficients Psi_h and an impact matrix B.

    - ``"cholesky"``: B B' = sigma, and B is lower triangular.
    - ``"long_run"``: B B' = sigma, and the sum of all responses is lower triangular (Blanchard and
      Quah). With ``rank=``, the first m - rank shocks are permanent and the others transitory.
    - ``"generalised"``: column j of B is that of sigma over the j-th standard deviation (Pesaran
      and Shin). These shocks need no ordering, but are correlated.

    References
    ----------
    - Blanchard, O. J. and D. Quah (1989). The dynamic effects of aggregate demand and supply
      disturbances. *American Economic Review* 79(4), 655-673.
    - Kilian, L. (1998). Small-sample confidence intervals for impulse response functions. *Review
      of Economics and Statistics* 80(2), 218-230.
    - Lütkepohl, H. (2005). *New Introduction to Multiple Time Series Analysis*. Springer.
    - Pesaran, M. H. and Y. Shin (1998). Generalized impulse response analysis in linear
      multivariate models. *Economics Letters* 58(1), 17-29.

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
    >>> responses = fit.irf(12, bands="delta", impulse="unemp", alpha=(0.32, 0.1))
    >>> responses.shape, list(responses.bands)
    ((13, 2, 1), [0.9, 0.68])
    """
    scheme = scheme_of(inner(self), shocks, ordering, volatility)
    output = ResponseOutput(scheme, steps, impulse, response, cumulative, levels, size)
    options = BandOptions(
        bands, rng, alpha, simultaneous, draws, resample, block, bias_correct, n_jobs, progress
    )
    return _responses(output, options)


@check.flags
def fevd(
    self: Facade[AppliedVarma],
    steps: int,
    shocks: Identification = "cholesky",
    bands: SourceName | None = None,
    rng: Seed = None,
    *,
    impulse: NameOrNames = None,
    response: NameOrNames = None,
    ordering: NameOrNames = None,
    cumulative: bool | NameOrNames = False,
    levels: bool = False,
    alpha: float | Sequence[float] = 0.05,
    simultaneous: bool = False,
    draws: int = 1000,
    resample: Resampling = "residual",
    block: int | None = None,
    bias_correct: bool = True,
    volatility: Hashable = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Responses:
    """The forecast error variance decomposition, for horizons 1..steps.

    Each shock is scaled to unit variance, so the shares add up to 1 for a full set of
    uncorrelated shocks, and not for generalised ones.

    Parameters
    ----------
    steps
        The last horizon.
    shocks, ordering, volatility, impulse, response, cumulative, levels
        As for `irf`.
    bands, alpha, simultaneous, rng, draws, resample, block, bias_correct, n_jobs, progress
        The bands, as for `irf`.

    Returns
    -------
    Responses
        Shares ``[horizon, variable, shock]``.

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
    >>> fit.fevd(8).sel(horizon=8, variable="unemp").round(2).tolist()
    [0.04, 0.96]
    """
    scheme = scheme_of(inner(self), shocks, ordering, volatility)
    output = ResponseOutput(scheme, steps, impulse, response, cumulative, levels, shares=True)
    options = BandOptions(
        bands, rng, alpha, simultaneous, draws, resample, block, bias_correct, n_jobs, progress
    )
    return _responses(output, options)


def structural_shocks(
    self: Facade[AppliedVarma],
    shocks: Identification = "cholesky",
    rng: Seed = None,
    *,
    ordering: NameOrNames = None,
) -> Shocks:
    """The structural shocks date by date.

    Parameters
    ----------
    shocks, rng, ordering
        Their identification, as for `irf`.

    Returns
    -------
    Shocks

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
    >>> fit.structural_shocks().to_frame().std().round(1).tolist()
    [1.0, 1.0]
    """
    applied = inner(self)
    scheme = scheme_of(applied, shocks, ordering)
    values = scheme.shocks(scheme.at_estimate(check.generator(rng))[0], smoothed_errors(applied))
    return Shocks(Sample(values, tuple(scheme.labels), applied.dataset.sample.index), scheme.caveat)


def historical_decomposition(
    self: Facade[AppliedVarma],
    shocks: Identification = "cholesky",
    rng: Seed = None,
    *,
    ordering: NameOrNames = None,
    bands: Literal["posterior"] | None = None,
    alpha: float = 0.05,
    draws: int = 200,
) -> HistoricalDecomposition:
    """Decompose each series into a baseline and the contribution of each shock.

    Parameters
    ----------
    shocks, rng, ordering
        The shocks' identification, as for `irf`.
    bands
        None or ``"posterior"``.
    alpha, draws
        The probability outside the band, and the number of posterior draws.

    Returns
    -------
    HistoricalDecomposition

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
    >>> list(fit.historical_decomposition().sel(variable="infl"))
    ['infl', 'unemp', 'baseline']
    """
    history = HistoryOutput(scheme_of(inner(self), shocks, ordering))
    options = BandOptions(None, rng, check.significance(alpha))
    if bands is not None:
        options = options._replace(kind=check.choice("bands", bands, ("posterior",)), draws=draws)
    result, sample = (
        evaluate_with_bands(history.scheme, history, options),
        inner(self).dataset.sample,
    )
    axes = {"date": sample.index, "variable": sample.names, "component": history.labels}
    limits = (result.bands or {}).get(alpha)
    return HistoricalDecomposition(result.point, axes, limits, history.scheme.caveat)


def first_stage(self: Facade[AppliedVarma], instrument: Instrument) -> pd.Series:
    """The strength of an instrument: the regression of its target's residuals on it.

    Parameters
    ----------
    instrument
        An `Instrument`, as `irf` takes it.

    Returns
    -------
    Series
        ``f``; ``robust_f``, with White's covariance; ``r_squared``; and ``n``, the
        observations. An F statistic below 10 marks a weak instrument.

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
    >>> proxy = varma.Instrument(varma.datasets.us_macro()["tbilrate"].diff(), "infl")
    >>> fit.first_stage(proxy).round(1).to_dict()
    {'f': 24.5, 'robust_f': 32.8, 'r_squared': 0.1, 'n': 201.0}
    """
    if not isinstance(instrument, Instrument):
        raise ArgumentTypeError(
            f"first_stage takes varma.Instrument(values, target), not {type(instrument).__name__}."
        )
    regression = scheme_of(inner(self), instrument).first_stage()
    assert regression is not None
    return pd.Series(regression._asdict(), name=instrument.target)


def granger_test(
    self: Facade[AppliedVarma],
    causing: NameOrNames,
    caused: NameOrNames = None,
    *,
    augment: int | None = None,
) -> ChiSquareTest:
    """Test that the past of some series does not help to predict others one step ahead.

    The test takes the MA terms into account, and uses the fit's kind of covariance.

    Parameters
    ----------
    causing, caused
        Each a name or a list of names. `caused` is all other series by default.
    augment
        For integrated data, their order of integration: Toda and Yamamoto's test then adds that
        many untested lags to a VAR of the data. It is 1 by default for a fit with `rank`.
        That VAR leaves out incomplete rows at either end.

    Returns
    -------
    ChiSquareTest

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
    >>> fit.granger_test("unemp", "infl").df
    2
    """
    return hypotheses.granger_test(inner(self), causing, caused, augment)


def _responses(output: ResponseOutput, options: BandOptions) -> Responses:
    result, setting = (
        evaluate_with_bands(output.scheme, output, options),
        responses.setting(output, options),
    )
    return Responses(result, output.axes, "share" if output.is_share else "response", setting)
