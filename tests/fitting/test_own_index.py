"""Before pandas 3, a frame shares the index that it is given, and so its name."""

import pytest

import varma

FRAMES = {
    "data": lambda fit: fit.data,
    "residuals": lambda fit: fit.residuals,
    "params": lambda fit: fit.params,
    "cov": lambda fit: fit.cov,
    "predict": lambda fit: fit.predict().mean,
    "predict's errors": lambda fit: fit.predict().stderr,
    "impute": lambda fit: fit.impute().mean,
}


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_renaming_a_results_index_leaves_the_fit(y, frame):
    fit = varma.fit(y.rename_axis("date"), order=(1, 0))
    before = frame(fit).index.name
    frame(fit).index.name = "other"
    assert (frame(fit).index.name, fit.data.index.name) == (before, "date")


def test_renaming_the_datas_index_leaves_the_fit(y):
    y = y.rename_axis("date")
    fit = varma.fit(y, order=(1, 0))
    y.index.name = "other"
    assert fit.data.index.name == "date"


def test_renaming_a_forecasts_index_leaves_the_forecast(fit):
    forecast = fit.forecast(3)
    for frame in (forecast.mean, forecast.stderr, forecast.conf_int()):
        frame.index.name = "other"
    assert forecast.mean.index.name != "other"
