"""`to_xarray` keeps a result's numbers under its labels."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import varma

STAMPS = pd.date_range("1950", periods=300, freq="QS")
LABELS = {
    "periods": lambda y: y,
    "stamps": lambda y: y.set_axis(STAMPS),
    "zone": lambda y: y.set_axis(STAMPS.tz_localize("Europe/Paris")),
    "array": lambda y: y.to_numpy(),
    "integers": lambda y: y.set_axis([1, 0], axis=1),
    "tuples": lambda y: y.set_axis(pd.MultiIndex.from_tuples([("a", 1), ("a", 2)]), axis=1),
    "names of axes": lambda y: y.set_axis(["series", "lower"], axis=1).rename_axis("shock"),
}


def results(y):
    fit = varma.fit(y[:-1], order=(1, 0))
    return {
        "irf": fit.irf(3, bands="posterior", rng=0, draws=20, alpha=(0.32, 0.1)),
        "fevd": fit.fevd(3),
        "history": fit.historical_decomposition(bands="posterior", rng=0, draws=5),
        "paths": fit.forecast(3).simulate(4, rng=0),
        "correlations": varma.autocorr(y, 3),
        "shocks": fit.structural_shocks(),
        "forecast": fit.forecast(3),
        "imputed": fit.impute(),
        "news": fit.news(y),
        "backtest": varma.backtest(y, varma.fit_ar, start=fit.data.index[-3], steps=2),
    }


@pytest.fixture(scope="module", params=LABELS)
def found(request, y):
    return results(LABELS[request.param](y))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["irf", "fevd", "history", "paths", "correlations"])
def test_a_labelled_array_keeps_its_values_and_labels(found, name):
    result, array = found[name], found[name].to_xarray()
    assert isinstance(array, xr.DataArray)
    assert array.dims == tuple(result.labels)
    assert_array_equal(array, np.asarray(result))
    for axis, labels in result.labels.items():
        assert list(array.indexes[axis]) == list(labels)
        assert_array_equal(array.sel({axis: labels[1]}), result.sel(**{axis: labels[1]}))


def test_bands_are_coordinates(found):
    responses, history = found["irf"], found["history"]
    array = responses.to_xarray()
    for name in ("lower", "upper", "stderr", "median"):
        assert_array_equal(array[name], getattr(responses, name))
    assert_array_equal([array["lower_68"], array["upper_68"]], responses.bands[0.68])
    assert (array.attrs["coverage"], array.attrs["caption"]) == (0.9, responses.caption)
    for name in ("lower", "upper"):
        assert_array_equal(history.to_xarray()[name], getattr(history, name))
    assert set(found["fevd"].to_xarray().coords) == {"horizon", "variable", "shock"}


def same(array, frame):
    assert [list(array.indexes[name]) for name in array.dims] == [list(one) for one in frame.axes]
    assert_array_equal(array, frame)
    assert_array_equal(array.sel({array.dims[1]: frame.columns[1]}), frame.iloc[:, 1])


def test_frames_keep_their_values_and_labels(found):
    same(found["shocks"].to_xarray(), found["shocks"].to_frame())
    for name in ("previous", "revisions", "releases", "volatility", "updated"):
        same(found["news"].to_xarray()[name], getattr(found["news"], name))
    for law in (found["forecast"], found["imputed"]):
        dataset, limits = law.to_xarray(0.2), law.conf_int(0.2)
        for name in ("mean", "median", "stderr"):
            same(dataset[name], getattr(law, name))
        assert_array_equal(np.hstack([dataset["lower"], dataset["upper"]]), limits)


def test_a_backtest_has_each_row_in_its_cell_and_nothing_else(found):
    dataset, rows = found["backtest"].to_xarray(), found["backtest"].to_frame()
    assert dataset["error"].count() == len(rows) < dataset["error"].size
    for row in rows.to_dict("records"):
        cell = dataset.sel({name: row[name] for name in dataset.dims})
        assert {name: cell[name].item() for name in cell} == {name: row[name] for name in cell}


def test_a_monte_carlo_study_gives_its_table_again():
    study = varma.monte_carlo(
        varma.Model(ar=0.5),
        lambda y: varma.hrk(y, order=(1, 0)),
        100,
        10,
        rng=0,
        statistics=lambda fit: {"aic": fit.aic},
    )
    dataset = study.to_xarray()
    assert_allclose((dataset["estimates"] - dataset["truth"]).mean("draw"), study.table["bias"])
    assert_allclose(dataset["tstats"].mean("draw"), study.table["t_mean"])
    same(dataset["stderr"], study.stderr)
    assert_array_equal(dataset["statistics"].sel(statistic="aic"), study.statistics["aic"])


def test_the_units_are_those_of_the_values(y):
    levels = np.exp(y.cumsum() / 100)
    fit = varma.fit(levels[:-1], order=(1, 0), transform="log-diff")
    forecast = fit.forecast(8, levels=True)
    assert "units" not in forecast.to_xarray().attrs
    growth = forecast.growth(4).to_xarray()
    assert growth.attrs == {"units": "% over 4 quarters", "coverage": 0.95}
    assert_array_equal(growth["median"], forecast.growth(4).median)
    assert fit.news(levels).growth(4).to_xarray().attrs == {"units": "% over 4 quarters"}
    unit = fit.irf(0, size="unit").to_xarray()
    assert unit[0, 0, 0] == 1
    assert "100 times" in unit.attrs["units"]
    assert "100 times" not in fit.irf(0).to_xarray().attrs["units"]


def test_a_change_to_the_copy_leaves_the_result(fit):
    responses, forecast = fit.irf(2), fit.forecast(2)
    responses.to_xarray()[:] = 0
    forecast.to_xarray()["mean"][:] = 0
    assert np.asarray(responses).any()
    assert np.asarray(forecast).any()


@pytest.mark.slow
@pytest.mark.parametrize("labels", ["stamps", "array", "periods"])
def test_netcdf_gives_it_back(labels, y, tmp_path):
    for name, result in results(LABELS[labels](y)).items():
        saved, path = result.to_xarray(), tmp_path / f"{name}.nc"
        for axis, index in saved.indexes.items():
            if isinstance(index, pd.PeriodIndex):
                saved = saved.assign_coords({axis: index.to_timestamp()})
        saved.to_netcdf(path, engine="scipy")
        load = xr.load_dataset if isinstance(saved, xr.Dataset) else xr.load_dataarray
        xr.testing.assert_identical(load(path, engine="scipy"), saved)


def test_without_xarray_the_error_says_how_to_install_it(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    for result in (fit.irf(2), fit.forecast(2)):
        with pytest.raises(ImportError, match="pip install xarray"):
            result.to_xarray()


@pytest.mark.slow
def test_importing_varma_does_not_import_xarray(tmp_path):
    code = "import sys, varma; sys.exit('xarray' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 0
