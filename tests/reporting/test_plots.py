import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma

NAMES = [r"$\bad$ <", "_low"]
PLOTS = {
    "forecast": (lambda fit: fit.forecast(8).plot, 2),
    "paths": (lambda fit: fit.forecast(4).simulate(5, rng=0).plot, 2),
    "responses": (lambda fit: fit.irf(6, bands="delta").plot, 4),
    "shares": (lambda fit: fit.fevd(6).plot, 4),
    "history": (lambda fit: fit.historical_decomposition().plot, 2),
    "shocks": (lambda fit: fit.structural_shocks().plot, 2),
    "diagnostics": (lambda fit: fit.plot_diagnostics, 8),
    "spectrum": (lambda fit: fit.plot_spectrum, 2),
    "correlations": (lambda fit: fit.plot_autocorr, 4),
    "backtest": (lambda fit: varma.backtest(fit.data, varma.fit_ar, start=297, steps=2).plot, 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_draws_on_the_users_axes_and_shows_names_as_text(y, name):
    plot, count = PLOTS[name]
    figure, axes = plt.subplots(count)
    assert list(plot(varma.fit_ar(y.set_axis(NAMES, axis=1)))(ax=axes).flat) == list(axes)
    assert all(panel.has_data() for panel in axes)
    assert r"\$\bad\$ <" in axes[0].get_title("left")
    figure.draw_without_rendering()


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2000", periods=300, freq="B", tz="Asia/Tokyo"),
        pd.RangeIndex(300),
        pd.Index([f"r{i}" for i in range(300)]),
    ],
)
def test_the_fan_chart_follows_the_data_on_any_index(fit, y, index):
    forecast = fit.apply(y.set_axis(index)).forecast(3)
    data, mean = forecast.plot()[1].lines
    assert_allclose(mean.get_ydata(), forecast.mean["prices"])
    assert data.get_ydata()[-1] == y["prices"].iloc[-1]
    assert data.get_xdata()[-1] < mean.get_xdata()[0]


def test_the_plot_of_roots_shows_the_inverse_poles(fit):
    (poles,) = (line for line in fit.plot_roots().lines if line.get_label().endswith("AR"))
    assert_allclose(np.sort(poles.get_xdata()), np.sort(np.linalg.eigvals(fit.model.ar[0]).real))


def test_states_and_t_statistics_have_a_panel_each(nile_fit):
    assert len(nile_fit.smoothed_states().plot()) == 1
    assert (
        len(
            varma.monte_carlo(
                varma.Model(0.5), lambda y: varma.hrk(y, order=(1, 0)), 80, 5, rng=0
            ).plot()
        )
        == 3
    )


@pytest.fixture(scope="module")
def twenty():
    y = np.random.default_rng(0).normal(size=(80, 20))
    return varma.fit(y, prior=varma.Minnesota(lags=1), noise="t-garch")


WIDE = {
    "forecast": lambda fit: fit.forecast(4).plot(),
    "one shock": lambda fit: fit.irf(4, impulse=0).plot(),
    "shares": lambda fit: fit.fevd(4).plot(),
    "history": lambda fit: fit.historical_decomposition().plot(),
    "shocks": lambda fit: fit.structural_shocks().plot(),
    "volatility": lambda fit: fit.plot_volatility(),
    "spectrum": lambda fit: fit.plot_spectrum(),
    "diagnostics": lambda fit: fit.plot_diagnostics(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WIDE)
def test_twenty_series_fit_a_page(twenty, name):
    axes = WIDE[name](twenty)
    assert len(axes) == 20
    assert (axes.flat[0].figure.get_size_inches() <= (8.27, 11)).all()


@pytest.mark.slow
def test_a_dense_table_is_labelled_along_its_edges(twenty):
    axes = twenty.irf(3, impulse=range(5), response=[5, 6]).plot()
    assert axes[0, 4].get_title() == "y5 shock"
    assert axes[1, 0].get_ylabel().startswith("y7")
    assert len({panel.get_ylim() for panel in axes[1]}) == 1
    axes[0, 0].figure.draw_without_rendering()


def test_a_single_shock_fills_a_grid(twenty):
    axes = twenty.irf(4, impulse=0, response=range(5)).plot()
    assert axes.shape == (5, 1)
    assert axes[0, 0].get_gridspec().get_geometry() == (2, 3)
    assert len(axes[0, 0].figure.axes) == 5


def test_variance_shares_are_stacked_unless_they_overlap_or_have_bands(fit):
    shares = fit.fevd(5)
    axes = shares.plot()
    assert (axes.shape, len(axes[0, 0].figure.axes)) == ((2, 2), 2)
    first = shares[:, 1, 0]
    lower, upper = (area.get_paths()[0].vertices[:, 1] for area in axes[1, 0].collections)
    assert_allclose([lower.max(), upper.min(), upper.max()], [first.max(), first.min(), 1])
    for other in (fit.fevd(5, "generalised"), fit.fevd(5, bands="delta")):
        assert len(other.plot()[0, 0].figure.axes) == 4
    with pytest.raises(varma.ArgumentError, match="stacked"):
        fit.irf(5).plot(stacked=True)


def test_a_short_span_of_quarters_has_quarters_as_ticks(fit):
    panel = fit.forecast(4).simulate(3, rng=0).plot()[-1]
    assert "2025Q3" in [label.get_text() for label in panel.get_xticklabels()]


def test_history_can_be_cut_to_some_series_and_dates(fit):
    history = fit.historical_decomposition()
    (panel,) = history.plot(variables="prices", start="2008Q1", end="2009Q4")
    parts = history.sel(variable="prices").loc["2008Q1":"2009Q4"]
    assert_allclose(
        panel.lines[0].get_ydata(), fit.data["prices"]["2008Q1":"2009Q4"] - parts["baseline"]
    )


def test_many_news_share_a_last_bar_and_still_add_up(fit, y):
    news = fit.apply(y[:-20]).news(y)
    widths = [bar.get_width() for bar in news.plot().patches]
    assert len(widths) == 30
    assert_allclose(sum(widths), (news.updated - news.previous)["output"].iloc[-1])


def test_wrong_axes_and_a_missing_matplotlib_are_explained(fit, monkeypatch):
    with pytest.raises(varma.ArgumentError, match=r"plt.subplots\(2, 1\)"):
        fit.forecast(2).plot(ax=plt.gca())
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        fit.forecast(2).plot()


def test_the_periodogram_and_the_density_integrate_to_the_variance(fit, y):
    for panel, name in zip(np.ravel(fit.plot_spectrum(label="model")), y, strict=True):
        lines = {line.get_label(): line.get_ydata() for line in panel.lines}
        for label, tolerance in (("periodogram", 0.01), ("smoothed", 0.05), ("model", 0.1)):
            assert 2 * np.pi * lines[label].mean() == pytest.approx(y[name].var(), rel=tolerance)


@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
def test_an_aggregates_estimated_history_is_not_shown_as_certain(y):
    levels = np.exp(y.to_numpy().cumsum(axis=0) / 100)
    levels = pd.DataFrame(levels, pd.period_range("2000-01", periods=len(y), freq="M"), ["m", "q"])
    levels["q"] = levels["q"].rolling(3).mean().where(levels.index.month % 3 == 0)
    fit = varma.fit(levels, prior="minnesota", transform="log-diff", aggregate={"q": "mean"})
    monthly, quarterly = fit.forecast(6, levels=True).growth(12).plot()
    titles = [panel.get_title("left") for panel in (monthly, quarterly)]
    assert ["history estimated" in title for title in titles] == [False, True]
    opened, apart = (one.collections[0].get_paths()[0].vertices for one in (monthly, quarterly))
    assert opened[:, 0].min() < apart[:, 0].min()
