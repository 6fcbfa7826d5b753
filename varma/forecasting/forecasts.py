"""A fit's forecasts, in-sample predictions and imputed values, and the class `Forecast`.

Throughout, x holds the regressors for the rows of the sample and of the forecast. `uncertain` says
whether to include parameter uncertainty, and `back` counts the last rows of the sample that are
predicted with the future.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import DataError, ForecastWarning, InvertibilityWarning, warn
from varma._types import Array, MaybeNone, Seed
from varma.data import dates
from varma.data.dataset import Dataset
from varma.diagnostics import residual_tests
from varma.diagnostics.hypotheses import ChiSquareTest
from varma.estimation.applied import AppliedModel, AppliedVarma
from varma.forecasting import growth, mixtures, nowcasts
from varma.forecasting.growth import Measure, MeasuredForecast, PathDistribution, Period
from varma.forecasting.joint_distribution import JointForecast, first_simulated_row
from varma.forecasting.levels import ForecastUnits, forecast_units
from varma.forecasting.marginals import Marginals, tails
from varma.forecasting.prediction import Prediction
from varma.forecasting.scenarios import Drivers, ImposedScenario, Scenario
from varma.model.distributions import SHIFT_BOUND
from varma.reporting import panels
from varma.reporting.labelled import LabelledArray, Labels
from varma.statespace import smoothing


def path_distribution(
    units: ForecastUnits, x: Array, future: pd.Index, uncertain: bool
) -> PathDistribution:
    """Return the predictive distribution of the path over the dates `future`.

    Equal forecasts that exist at the same time share this object, and so its simulated paths.
    """
    applied, joint = units.applied, partial(_future_joint, units, x, uncertain, None)
    max_back, latent = len(applied.y) - applied.presample_rows, np.array(applied.dataset.spans) > 1
    predictive = PathDistribution(
        units.past, future, units.logs, joint, max_back, units.is_levels, latent, units.imputed
    )
    key = type(units), uncertain, len(x), x[len(applied.y) :].tobytes()
    return applied.predictive_cache.setdefault(key, predictive)


def baseline(units: ForecastUnits, x: Array) -> tuple[Marginals, Array]:
    """Forecast without a scenario: return the marginals and the covariances (steps, m, m).

    The joint distribution of all steps is more expensive, and is computed only where needed.
    """
    mean, cov = units.future_moments(x)
    shape = tails(units.applied.distribution, partial(units.future, units.applied.params, x))
    return Marginals.of(mean, np.einsum("tii->ti", cov), units.logs, shape), cov


def under_scenario(
    scenario: Scenario, x: Array, uncertain: bool
) -> tuple[PathDistribution, ImposedScenario]:
    """Return the path's distribution under a scenario, and the shocks that the scenario needs."""
    units, back, steps = scenario.units, scenario.back, len(scenario.predictive.future)
    free = units.future(units.applied.params, x, back)
    scenario = scenario.without_redundancy(free)
    outcome = scenario.imposed(free)
    joint = partial(_future_joint, units, x, uncertain, scenario)
    predictive = replace(
        scenario.predictive, compute_joint=joint, min_back=back, projected=scenario.projected
    )
    if uncertain:
        return predictive, outcome._replace(joint=predictive.joint(0))
    predictive.joints[back] = outcome.joint
    return predictive, outcome._replace(joint=outcome.joint.last(steps))


def over_rotations(
    scenario: Scenario, x: Array, rotations: Sequence[Drivers], weights: Array
) -> PathDistribution:
    """Return the path's distribution under a scenario, mixed over rotations of its `drivers`.

    A rotation whose shocks cannot bring the scenario about is left out, with a warning.
    """
    units = scenario.units
    free = units.future(units.applied.params, x, scenario.back)
    scenario, kept, errors = scenario.without_redundancy(free), {}, []
    for i, drivers in enumerate(rotations):
        try:
            (own := replace(scenario, drivers=drivers)).solved(free)
            kept[i] = own
        except DataError as error:
            errors.append(error)
    if not kept:
        raise errors[0]
    if errors:
        warn(
            f"{len(errors)} of {len(rotations)} rotations cannot bring the scenario about, and are "
            f"left out. In the first of them: {errors[0]}",
            ForecastWarning,
        )
    joint = partial(_mixed_joint, list(kept.values()), weights[list(kept)], x)
    return replace(
        scenario.predictive,
        compute_joint=joint,
        min_back=scenario.back,
        projected=scenario.projected,
    )


def _mixed_joint(scenarios: list[Scenario], weights: Array, x: Array, back: int) -> JointForecast:
    """Mix the joint distributions of the last `back` rows and the future, under the scenarios."""
    units, steps = scenarios[0].units, len(scenarios[0].predictive.future)
    free = units.future(units.applied.params, x, max(back, scenarios[0].back))
    return mixtures.mixed(partial(_each_imposed, scenarios, free, back + steps), weights)


def _each_imposed(
    scenarios: list[Scenario], free: JointForecast, rows: int
) -> Iterator[JointForecast]:
    return (scenario.imposed(free).joint.last(rows) for scenario in scenarios)


def _future_joint(
    units: ForecastUnits, x: Array, uncertain: bool, scenario: Scenario | None, back: int
) -> JointForecast:
    """Return the joint distribution of the last `back` rows and the future, under any scenario.

    Parameter uncertainty comes from a sampled fit's draws, or else from the delta method.
    """
    applied, joint_of = units.applied, partial(_joint_given_params, x, scenario, back)
    if not uncertain:
        return joint_of(units)
    if applied.estimation.chains:
        return mixtures.joint(units, joint_of)
    # The covariance is taken where sigma is corrected for degrees of freedom; the mean is not.
    corrected, factor = applied.estimation.unbiased()
    joint = joint_of(units, corrected)
    if scenario is None:
        jacobian = units.mean_jacobian(corrected, x, back)
    else:
        errors, size = applied.estimation.errors, joint.mean.size
        jacobian = errors.jacobian(lambda params: joint_of(units, params).mean, corrected, size)
    mean = joint.mean if corrected is applied.params else joint_of(units).mean
    return joint.widened(factor * jacobian)._replace(mean=mean)


def _joint_given_params(
    x: Array, scenario: Scenario | None, back: int, units: ForecastUnits, at: Array | None = None
) -> JointForecast:
    """Return `_future_joint` with known parameters: `at`, or by default the fit's."""
    params = units.applied.params if at is None else at
    if scenario is None:
        return units.future(params, x, back)
    joint = scenario.imposed(units.future(params, x, max(back, scenario.back))).joint
    return joint.last(back + len(x) - len(units.applied.y))


def published_levels(applied: AppliedModel, x: Array, back: int) -> Marginals:
    """Return the distributions of the last `back` rows and the future, as published levels."""
    mixtures.require_no_chains(applied, "A backtest")
    units, rows = forecast_units(applied, levels=True), len(applied.y)
    if back or max(applied.dataset.spans) > 1:
        joint = nowcasts.as_published(units, x, np.arange(rows - back, len(x)))
        return Marginals.of_joint(joint, units.logs)
    return baseline(units, x)[0]


def predict(units: ForecastUnits, x: Array, known: int, rows: slice) -> Marginals:
    """Predict `rows`: one step ahead before row `known`, and as forecasts from that row on."""
    applied, m = units.observer, units.applied.y.shape[1]
    known, stop = int(np.clip(known, applied.presample_rows, len(applied.y))), rows.stop
    process = units.on(units.applied.with_dated_volatility()).process(applied.params, x)
    innovations = applied.innovations
    if applied.cumulated:
        innovations = smoothing.innovations(process.system, process.deviations)
    mean = (innovations.predictions[:known] + process.offset[:known])[:, -m:]
    mean -= applied.shift_impacts[:known]
    variance = np.einsum("tii->ti", innovations.error_cov[:known])[:, -m:]
    mean[: applied.presample_rows], mean[np.isinf(variance)] = np.nan, np.nan
    joint = None
    if stop > known:
        earlier = (
            units.on(units.applied.with_volatility_until(known))
            if known < len(applied.y)
            else units
        )
        ahead, cov = earlier.marginals(x, known)
        mean, variance = np.vstack([mean, ahead]), np.vstack([variance, np.einsum("tii->ti", cov)])
        joint = partial(earlier.joint_of_rows, applied.params, x, known, stop)
    return Marginals.of(mean[rows], variance[rows], units.logs, tails(applied.distribution, joint))


def impute(units: ForecastUnits) -> Marginals:
    """Return the distribution of each value given all data, also for gaps in the last rows."""
    applied, joint = units.applied, None
    if (first := first_simulated_row(applied)) < len(applied.y):
        dated = units.on(applied.with_dated_volatility())
        joint = partial(dated.joint_of_rows, applied.params, applied.dataset.x, first)
    mean, variance = units.imputed()
    if not applied.distribution.is_gaussian:
        variance[-len(applied.y) :] *= _gap_variance_factors(applied)
    return Marginals.of(mean, variance, units.logs, tails(applied.distribution, joint))


def _gap_variance_factors(applied: AppliedModel) -> Array:
    """Return factors (T, m) on the smoother's variances, from the standardised error z after a gap.

    Under heavy tails a large z shows that some shock in the gap was large, though not which. If the
    shocks shared one scale, the factor would be 1 + (z^2 - 1) / (nu - 1). Independent shocks have
    6 s (1 - s) times that effect, to first order, for the last shock's share s in z's variance.
    """
    assert isinstance(applied, AppliedVarma)
    z = smoothing.in_standard_deviations(applied.innovations)
    share = (applied.volatility**2 / np.einsum("tii->ti", applied.innovations.error_cov)).clip(0, 1)
    nu = applied.distribution.dof
    factors = 1 + np.minimum(6 * share * (1 - share), 1) * (z**2 - 1) / (nu - 1)
    factors[:, np.array(applied.dataset.spans) > 1] = np.nan
    return pd.DataFrame(factors).bfill().fillna(1).to_numpy()


def expectations(applied: AppliedModel, x: Array, horizon: int) -> Array:
    """Return E(y[t + horizon] | data up to t) of the modelled series, for each row t."""
    process, m = applied.process(applied.params, x, "modelled"), applied.y.shape[1]
    system = process.system
    ahead = system.design[-m:] @ np.linalg.matrix_power(system.transition, horizon)
    means = smoothing.filtered_means(system, process.deviations) @ ahead.T
    means[: max(applied.presample_rows - 1, 0)] = np.nan
    return means + process.offset[horizon:, -m:]


def require_affordable(dataset: Dataset, steps: int) -> None:
    """Raise an error if a forecast of this many steps would not fit in memory."""
    width = len(dataset.sample.names) ** 2 + dataset.x.shape[1] + 25  # a rough count for each step
    remedy = "Ask for fewer steps, or for dates nearer the end of the data."
    check.affordable(f"A forecast of {steps} steps", 8 * int(steps) * width, remedy)


class ScenarioDetails(NamedTuple):
    """What a scenario adds to a forecast: its baseline, plausibility, driving shocks and caveat."""

    baseline: Callable[[], "Forecast"]
    plausibility: ChiSquareTest
    shocks: pd.DataFrame | None  # the expected shocks of `driven_by`, if it was given
    note: str = ""
    is_mixture: bool = False  # whether it mixes over rotations


class Forecast(Prediction):
    """The joint distribution of the periods after the sample, with all members of `Prediction`."""

    _predictive: PathDistribution
    _cov: Array | None  # (steps, m, m); None until `cov` computes it
    _scenario: ScenarioDetails | None

    def __init__(
        self,
        distribution: Marginals | MeasuredForecast,
        predictive: PathDistribution,
        cov: Array | None,
        details: ScenarioDetails | None = None,
    ) -> None:
        index, past = predictive.future, predictive.past
        if isinstance(distribution, MeasuredForecast) and distribution.measure.words:
            index = distribution.index
            self._set(_units=distribution.measure.words)
        super().__init__(distribution, past.names, index, past, predictive.is_levels)
        note = details.note if details else ""
        self._set(_predictive=predictive, _cov=cov, _scenario=details, _note=note)

    @property
    def cov(self) -> Array:
        """The covariance matrix of each step's forecast errors, (steps, m, m).

        For levels that are modelled in logs, it is that of the logs. For growth rates and calendar
        means, it is in their units.
        """
        if self._cov is None:
            assert isinstance(self._distribution, MeasuredForecast)
            self._set(_cov=self._distribution.cov())
        return np.asarray(self._cov)

    @check.flags
    def growth(
        self, periods: int = 1, *, annualised: bool = False, series: Labels = None
    ) -> "Forecast":
        """Return the forecast of per cent changes. Their base is observed where possible.

        Parameters
        ----------
        periods
            The number of periods over which the change is taken: 12 for a year of months. A
            nowcast counts its own periods: 4 for a year of quarters.
        annualised
            Whether to state it at a compound annual rate.
        series
            The series whose growth rates to take; all by default. The others, such as interest
            rates, stay as they are.

        Returns
        -------
        Forecast
            NaN where the central path has no rate: its base is not positive, or it would compound
            to a negative value. Where only some paths have none, the rate has quantiles, but no
            mean and no standard error. Such a path counts with its change over the absolute value
            of its base, and a fall through zero as a rate below -100.

        Examples
        --------
        >>> y = varma.datasets.us_macro()[["realgdp", "cpi"]]
        >>> forecast = varma.fit(y, order=(2, 0), transform="log-diff").forecast(9, levels=True)
        >>> forecast.growth(4).median.shape
        (9, 2)
        """
        chosen = growth.chosen_series(series, self._labels.names)
        measure = growth.Growth(self._measure, periods, annualised, chosen)
        rates = self._in_units_of(measure)
        growth.warn_of_longer_span(measure, self._predictive.span, chosen or self._labels.names)
        return rates

    def average(self, period: Period) -> "Forecast":
        """Return the forecast of calendar means, which include any observed part of a period.

        Parameters
        ----------
        period
            ``"Y"`` for years, ``"Q"`` for quarters, or ``"M"`` for months.

        Returns
        -------
        Forecast
            For each period that ends within the forecast.

        Examples
        --------
        >>> y = varma.datasets.us_macro()[["realgdp", "cpi"]]
        >>> forecast = varma.fit(y, order=(2, 0), transform="log-diff").forecast(9, levels=True)
        >>> forecast.average("Y").growth(1).mean.index.year.tolist()
        [2009, 2010, 2011]
        """
        return self._in_units_of(growth.Average(self._measure, period))

    @cached_property
    def baseline(self) -> "Forecast":
        """The forecast without the scenario, in the same units; this forecast if there is none."""
        if self._scenario is None:
            return self
        unconditional: Forecast = self._scenario.baseline()
        return unconditional._in_units_of(self._measure) if self._units else unconditional

    @property
    def difference(self) -> pd.DataFrame:
        """The median minus the median of the `baseline`."""
        return self.median - self.baseline.median

    @property
    def plausibility(self) -> ChiSquareTest | MaybeNone:
        """A test of the size of the shocks that the scenario needs; None without a scenario.

        The statistic is the sum of their squares, in standard deviations. The p-value is the
        probability that normal shocks move the conditioned values at least this far from the
        baseline. `Fit.forecast` warns if the shocks are far beyond those of a stress test.
        """
        return self._scenario and self._scenario.plausibility

    @property
    def driving_shocks(self) -> pd.DataFrame | MaybeNone:
        """The expected shocks of `driven_by` at each step, in units of the shocks of `Fit.irf`."""
        shocks = self._scenario and self._scenario.shocks
        return None if shocks is None else shocks.copy()

    def simulate(self, paths: int, rng: Seed = None) -> "Paths":
        """Draw whole future paths, with the errors' covariance across series and horizons.

        Parameters
        ----------
        paths
            The number of paths.
        rng
            A seed or a ``numpy.random.Generator``.

        Returns
        -------
        Paths

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.forecast(8).simulate(100, rng=0).shape
        (100, 8, 2)
        """
        count, rng = check.count("paths", paths, 1), check.generator(rng)
        draws = self._predictive.measured_by(self._measure).draw(count, rng)
        index, names = self._labels.index, self._labels.names
        axes: dict[str, Any] = {"path": range(paths), "date": index, "series": names}
        return Paths(draws, axes, "value")

    def _in_units_of(self, measure: Measure) -> "Forecast":
        """Return this forecast as the growth rate or calendar mean `measure`."""
        measured = self._predictive.measured_by(measure)
        return Forecast(measured, self._predictive, None, self._scenario)

    @property
    def _measure(self) -> Measure:
        """The measure that this forecast reports: the values, a growth rate or a calendar mean."""
        if isinstance(self._distribution, MeasuredForecast):
            return self._distribution.measure
        return Measure(self._predictive.index)

    def _table(self) -> pd.DataFrame:
        """Return the table for display. A mixture over rotations shows its medians."""
        if self._scenario is None or not self._scenario.is_mixture:
            return super()._table()
        return pd.concat({"median": self.median}, axis=1).join(self.conf_int())

    def _label_of(self, other: Prediction) -> str:
        """Return the default legend label of a forecast that is drawn for comparison."""
        is_baseline = self._scenario is not None and other.median.equals(self.baseline.median)
        return "baseline" if is_baseline else "previous"


def forecast_of(
    joint: JointForecast, predictive: PathDistribution, details: ScenarioDetails | None = None
) -> Forecast:
    """Build a `Forecast` from the joint distribution of the future.

    A mixture over posterior draws is not symmetric, so its marginal distributions are tabulated.
    """
    distribution: Marginals | MeasuredForecast
    if joint.errors is None or joint.errors.is_symmetric:
        distribution = Marginals.of_joint(joint, predictive.logs)
    else:
        distribution = predictive.measured_by(Measure(predictive.index))
    return Forecast(distribution, predictive, joint.cov_by_row, details)


class Paths(LabelledArray):
    """Simulated future paths, indexed as ``[path, date, series]``."""

    def plot(self, ax: panels.AxesLike | None = None, *, most: int = 100) -> panels.Grid:
        """Draw some paths of each series, and the median of all paths.

        Parameters
        ----------
        ax
            One axes for each series. By default a new figure.
        most
            How many paths to draw.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.forecast(8).simulate(100, rng=0).plot(most=20).shape
        (2,)
        """
        _, index, names = self._axes.values()
        axes = panels.panel_list(ax, len(names))
        x = panels.time_positions(index)
        for panel, name, paths in zip(axes, names, self.values.T, strict=True):
            panel.plot(x, paths[:, :most], color=panels.MODEL, alpha=0.12, linewidth=0.7)
            panel.plot(x, np.median(paths, axis=1), color=panels.DATA, label="median of all paths")
            panels.set_title(panel, name)
            panels.time_axis(panel, x)
        panels.legend(axes, ax is None)
        return axes


# How many last prediction errors are examined, and how many outliers are named. Both are
# judgements: a year of monthly data, and what a sentence can hold.
_RECENT_ERRORS, _MOST_LISTED = 12, 5
_SHIFT_ADVICE = (
    f"Beyond {SHIFT_BOUND:g} standard deviations the model takes an error as a one-off shift of "
    "the level (see fit.shifts), which is permanent: forecasts neither extend nor reverse it, and "
    "the intervals just after it are too narrow. If you expect a rebound, forecast with a scenario."
)


def warn_of_misfit(applied: AppliedModel) -> None:
    """Warn if the last prediction errors have outliers, or show that the model no longer fits."""
    distribution, sample = applied.distribution, applied.dataset.sample
    z = smoothing.in_standard_deviations(applied.innovations)[-_RECENT_ERRORS:]
    series, n_recent = residual_tests.recent_misfit(distribution.normal_scores(z))
    if distribution.is_gaussian and not n_recent:
        return
    is_shift, index = applied.shifts[-len(z) :] != 0, sample.index[-len(z) :]
    # The (row, series) of each series' last error, if that is an outlier; the largest first.
    is_outlier = is_shift | distribution.extrapolated(z)
    last = len(z) - 1 - np.isnan(z[::-1]).argmin(axis=0)
    places = [(int(row), i) for i, row in enumerate(last) if is_outlier[row, i]]
    places.sort(key=lambda place: -abs(z[place]))

    def describe(row: int, i: int) -> str:
        return f"{z[row, i]:+.1f} for {sample.names[i]!r} in {dates.label(index[row])}"

    sentences = []
    if places:
        listed = ", ".join(describe(*place) for place in places[:_MOST_LISTED])
        more = f" and {len(places) - _MOST_LISTED} more" if len(places) > _MOST_LISTED else ""
        sentences.append(
            "The latest data have outliers. In standard deviations, the prediction error is "
            f"{listed}{more}."
        )
    if n_recent:
        largest = len(z) - n_recent + int(np.nanargmax(abs(z[-n_recent:, series]))), series
        sentences.append(
            f"From {dates.label(index[-n_recent])} on, the prediction errors of "
            f"{sample.names[series]!r} are too large or too one-sided for the model, so the "
            "forecasts and their intervals cannot be trusted."
        )
        if largest not in places[:_MOST_LISTED]:
            sentences.append(f"The largest, in standard deviations, is {describe(*largest)}.")
        if any(note.category is InvertibilityWarning for note in applied.estimation.estimate.notes):
            sentences.append(
                "An MA root on the unit circle never forgets an outlier or a break: refit with "
                "method='penalised'."
            )
        places.append(largest)
    remedies = (_SHIFT_ADVICE if is_shift[row, i] else distribution.remedy(i) for row, i in places)
    if sentences:
        warn(" ".join([*sentences, *dict.fromkeys(remedies)]), ForecastWarning)
