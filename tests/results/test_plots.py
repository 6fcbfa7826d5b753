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
    poles = fit.plot_roots().lines[1]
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


def test_wrong_axes_and_a_missing_matplotlib_are_explained(fit, monkeypatch):
    with pytest.raises(varma.ArgumentError, match=r"plt.subplots\(2, 1\)"):
        fit.forecast(2).plot(ax=plt.gca())
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        fit.forecast(2).plot()
