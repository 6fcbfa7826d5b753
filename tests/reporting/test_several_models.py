"""Several models in one chart."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import varma

CHARTS = {
    "roots": lambda fit, *ax, **options: fit.plot_roots(*ax, **options),
    "spectrum": lambda fit, *ax, **options: fit.plot_spectrum(*ax, **options),
    "autocorr": lambda fit, *ax, **options: fit.plot_autocorr(*ax, **options),
    "responses": lambda fit, *ax, **options: fit.irf(6, bands="delta").plot(*ax, **options),
}


def lines_by_model(axes):
    lines = np.ravel(axes)[0].lines
    return {line.get_label().partition(": ")[0]: line for line in reversed(lines)}


@pytest.mark.parametrize("chart", CHARTS)
def test_each_model_gets_its_own_colour_and_one_legend_names_all(y, fit, chart):
    var, truth = varma.fit(y, order=(2, 0)), varma.Model([[0.5, 0.1], [0, 0.4]])
    given = truth.irf(6, "cholesky") if chart == "responses" else truth
    axes = CHARTS[chart](var, CHARTS[chart](fit, label="ours"), against={"truth": given})
    names, (legend,) = ["ours", "VAR(2), exact", "truth"], np.ravel(axes)[0].figure.legends
    assert len({lines_by_model(axes)[name].get_color() for name in names}) == 3
    assert set(names) <= {text.get_text().strip().partition(": ")[0] for text in legend.get_texts()}


@pytest.mark.parametrize("chart", ["spectrum", "autocorr", "responses"])
def test_another_fit_is_matched_by_the_names_of_its_series(y, chart):
    fit, turned = (varma.fit(one, order=(1, 0), method="ols") for one in (y, y.iloc[:, ::-1]))
    if chart == "responses":
        axes = fit.irf(6, None, impulse="output").plot(
            label="a", against={"b": turned.irf(6, None)}
        )
    else:
        axes = CHARTS[chart](fit, label="a", against={"b": turned})
    assert_allclose(*(lines_by_model(axes)[name].get_ydata() for name in "ab"), atol=1e-10)


def test_what_cannot_be_compared_is_refused(fit):
    for call, message in (
        (lambda: fit.plot_roots(against=varma.Model(0.5)), "has 1 series"),
        (lambda: fit.plot_spectrum(against=[fit]), "a Fit, a Model or a dict"),
        (lambda: fit.irf(4).plot(against=fit.irf(5)), r"must be \(5, 2, 2\)"),
        (lambda: fit.irf(4).plot(against=fit.fevd(5)), "mixes responses and variance shares"),
    ):
        with pytest.raises(varma.VarmaError, match=message):
            call()


@pytest.mark.parametrize("chart", ["spectrum", "autocorr", "responses"])
def test_axes_that_show_the_series_in_another_order_warn(y, fit, chart):
    backwards = varma.fit(y.iloc[:, ::-1], order=(1, 0))
    with pytest.warns(varma.VarmaWarning, match="another order"):
        CHARTS[chart](backwards, CHARTS[chart](fit))
