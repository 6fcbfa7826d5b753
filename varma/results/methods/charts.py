"""The methods of `Fit` that plot the model against its data."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

from varma import _checks as check
from varma._errors import ModelError
from varma._immutable import Facade, inner
from varma._types import Array
from varma.analysis import cointegration
from varma.data.sample import Sample
from varma.diagnostics import plots
from varma.diagnostics.residual_tests import checked_lags
from varma.estimation.applied import AppliedVarma
from varma.forecasting.levels import ForecastUnits
from varma.model.error_correction import ErrorCorrection
from varma.reporting import panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_volatility(self: Facade[AppliedVarma], ax: panels.AxesLike | None = None) -> panels.Grid:
    """Plot the residuals in a band of plus and minus two times `volatility`.

    Parameters
    ----------
    ax
        One axes for each series. By default a new figure.

    Returns
    -------
    array of Axes

    Examples
    --------
    >>> varma.fit(varma.datasets.nile(), order=(1, 0), noise="t").plot_volatility().shape
    (1,)
    """
    applied, frame = inner(self), inner(self).dataset.sample.frame
    return plots.volatility_chart(frame(applied.innovations.errors), frame(applied.volatility), ax)


def plot_roots(self: Facade[AppliedVarma], ax: panels.AxesLike | None = None) -> "Axes":
    """Plot the inverse AR and MA roots (the companion eigenvalues) in the unit circle.

    Parameters
    ----------
    ax
        One axes. By default a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
    >>> panel = fit.plot_roots()
    """
    return plots.roots_chart(inner(self).model, ax)


def plot_spectrum(self: Facade[AppliedVarma], ax: panels.AxesLike | None = None) -> panels.Grid:
    """Plot the model's spectral densities against the periodograms.

    Parameters
    ----------
    ax
        One axes for each series. By default a new figure.

    Returns
    -------
    array of Axes

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
    >>> fit.plot_spectrum().shape
    (2,)
    """
    applied = inner(self)
    return plots.spectra_chart(
        applied.model, _demeaned(applied, ForecastUnits(applied).imputed()[0]), ax
    )


@check.flags
def plot_autocorr(
    self: Facade[AppliedVarma],
    ax: panels.AxesLike | None = None,
    *,
    lags: int = 20,
    partial: bool = False,
) -> panels.Grid:
    """Plot the model's auto- and cross-correlations against the sample's.

    Parameters
    ----------
    ax
        Axes of the shape ``(series, series)``. By default a new figure.
    lags
        The highest lag.
    partial
        Whether to show partial correlations.

    Returns
    -------
    array of Axes

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
    >>> fit.plot_autocorr(lags=8).shape
    (2, 2)
    """
    applied = inner(self)
    values = ForecastUnits(applied).imputed()[0] if partial else applied.dataset.sample.values
    sample = _demeaned(applied, values)
    return plots.correlations_chart(applied.model, sample, checked_lags(applied, lags), partial, ax)


def plot_relations(self: Facade[AppliedVarma], ax: panels.AxesLike | None = None) -> panels.Grid:
    """Plot each of the cointegrating `relations` over time.

    Parameters
    ----------
    ax
        One axes for each relation. By default a new figure.

    Returns
    -------
    array of Axes

    Examples
    --------
    >>> y = varma.Model.from_error_correction([-0.5, 0], [1, -1]).simulate(200, rng=0)
    >>> varma.fit(y, order=(1, 0), rank=1).plot_relations().shape
    (1,)
    """
    applied, form = inner(self), inner(self).spec.form
    if not isinstance(form, ErrorCorrection) or not form.rank:
        raise ModelError("This fit has no cointegrating relations. Fit the levels with rank=.")
    axes, sample = panels.panel_list(ax, form.rank), applied.dataset.sample
    x, beta = panels.time_positions(sample.index), form.beta(form.fill(applied.params))
    for j, (panel, values) in enumerate(
        zip(axes, cointegration.equilibrium_errors(applied).T, strict=True)
    ):
        panel.plot(x, values, color=panels.MODEL, linewidth=1.1)
        panels.set_title(panel, f"ec{j + 1} = {_linear_combination(beta[:, j], sample.names)}")
        panels.zero_line(panel)
        panels.time_axis(panel, x)
    if ax is None:
        panels.add_caption(axes, "Cointegrating relations, less their deterministic terms.")
    return axes


def _demeaned(applied: AppliedVarma, values: Array) -> Sample:
    """Subtract the fitted mean path from values of the series, (T, m)."""
    path, sample = applied.spec.mean_path(applied.params, applied.dataset.x), applied.dataset.sample
    return Sample(values - path, sample.names, sample.index)


def _linear_combination(weights: Array, names: Sequence[Hashable]) -> str:
    """Write out a weighted sum of series, abridged if it has more terms than fit in a title."""
    minus = "\N{MINUS SIGN}"
    terms = [
        f"{minus if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.3g} '}{name}"
        for name, weight in zip(names, weights, strict=True)
        if weight
    ]
    shown = terms if len(terms) <= 5 else [*terms[:3], "+ ..."]
    return " ".join(shown).removeprefix("+ ")
