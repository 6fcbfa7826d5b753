"""The model options of `varma fit` give the same fits as the library."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma
from tests import oracles
from varma.cli import main


@pytest.fixture(scope="module")
def files(tmp_path_factory, model):
    """The paths of three CSV files: stationary, cointegrated and mixed-frequency data."""
    folder, dates = (
        tmp_path_factory.mktemp("data"),
        pd.period_range("2000-01", periods=152, freq="M"),
    )
    y = pd.DataFrame(oracles.student_series(model, 152, 0, 5, 0.2, 0.9), dates, ["jobs", "gdp"])
    tables = {
        "plain": y,
        "trending": y.add(3 * np.random.default_rng(0).normal(size=152).cumsum(), axis=0),
        "mixed": y.assign(gdp=y["gdp"].rolling(3).mean().where(dates.month % 3 == 0)),
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv")
    return {name: str(folder / f"{name}.csv") for name in tables}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "keywords"),
    [
        ("plain", "--prior minnesota", {"prior": "minnesota"}),
        ("plain", "--prior minnesota --noise t-garch", {"prior": "minnesota", "noise": "t-garch"}),
        ("plain", "--prior minnesota --order 1,1", {"prior": "minnesota", "order": (1, 1)}),
        ("plain", "--noise t --order 1,0", {"noise": "t", "order": (1, 0)}),
        (
            "plain",
            "--order 1,0 --seasonal-order 1,1,0,4",
            {"order": (1, 0), "seasonal_order": (1, 1, 0, 4)},
        ),
        ("trending", "--order 2,0 --rank 1", {"order": (2, 0), "rank": 1}),
        ("trending", "--order 2,0 --rank 0", {"order": (2, 0), "rank": 0}),
        (
            "trending",
            "--order 2,0 --rank auto --trend drift",
            {"order": (2, 0), "rank": "auto", "trend": "drift"},
        ),
        (
            "mixed",
            "--order 1,0 --starts 1 --aggregate gdp=mean",
            {"order": (1, 0), "starts": 1, "aggregate": {"gdp": "mean"}},
        ),
    ],
)
def test_the_command_fits_prints_and_saves_what_the_library_does(
    files, name, options, keywords, tmp_path, capsys
):
    saved = str(tmp_path / "fit")
    assert main(["fit", files[name], *options.split(), "--forecast", "2", "--save", saved]) == 0
    fit, printed = varma.fit(varma.read_table(files[name]), **keywords), capsys.readouterr()
    assert_allclose(varma.load(saved).params, fit.params, rtol=1e-9)
    assert str(fit.summary()) in printed.out
    assert f"{fit.forecast(2, levels=True).conf_int()['upper']['gdp'].iloc[1]:#.6g}" in printed.out
    assert ("Forecast in levels" in printed.out) == ("seasonal_order" in keywords)
    assert ("Nowcast" in printed.out) == (name == "mixed")
    if name == "mixed":
        assert str(fit.nowcast(levels=True)) in printed.out
    assert not printed.err


def test_a_seasonal_difference_takes_its_rows_from_before_the_start(files, tmp_path):
    options = "--order 1,0 --seasonal-order 0,1,0,12 --transform diff --start 2003 --save"
    assert main(["fit", files["plain"], *options.split(), str(tmp_path / "fit")]) == 0
    assert str(varma.load(tmp_path / "fit").residuals.index[0]).startswith("2003-01")


def test_the_tables_of_a_fit_with_a_prior_are_written(files, tmp_path, monkeypatch):
    monkeypatch.setattr("varma.cli.output.chart", lambda _: None)
    options = "--prior minnesota --noise t-garch --forecast 2 --output"
    assert main(["fit", files["plain"], *options.split(), str(tmp_path)]) == 0
    fit = varma.fit(varma.read_table(files["plain"]), prior="minnesota", noise="t-garch")
    assert_allclose(pd.read_csv(tmp_path / "parameters.csv")["stderr"], fit.stderr)
    assert_allclose(
        pd.read_csv(tmp_path / "forecast.csv")["upper"], fit.forecast(2).to_frame()["upper"]
    )


def test_a_prior_takes_all_the_series_of_a_wide_file(tmp_path, capsys):
    path, saved = str(tmp_path / "wide.csv"), str(tmp_path / "fit")
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 21))).add_prefix("x")
    y.set_axis(pd.period_range("2000Q1", periods=60, freq="Q")).to_csv(path)
    assert main(["fit", path]) == 2
    assert "--prior minnesota" in capsys.readouterr().err
    assert main(["fit", path, "--prior", "minnesota", "--order", "1,1"]) == 2
    assert main(["fit", path, "--prior", "minnesota", "--save", saved]) == 0
    assert varma.load(saved).model.n_series == 21


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--prior flat", "invalid choice"),
        ("--noise garch", "invalid choice"),
        ("--aggregate gdp", "pairs such as gdp=mean"),
        ("--aggregate wages=mean", "wages"),
        ("--aggregate gdp=median", "median"),
        ("--order 1,0 --rank many", "auto"),
        ("--order 1,0 --rank 3", "rank"),
        ("--order 1,0 --seasonal-order 1,0", "--seasonal-order"),
        ("--order 1,0 --noise t --method exact", "--noise t has no exact likelihood"),
        ("--prior minnesota --cov robust", "--cov robust is for a fit without a prior"),
    ],
)
def test_a_bad_model_option_prints_one_line_and_exits_with_status_2(
    files, options, message, capsys
):
    try:
        status = main(["fit", files["plain"], *options.split()])
    except SystemExit as stop:
        status = stop.code
    printed = capsys.readouterr()
    assert (status, printed.out, printed.err.count("\n")) == (2, "", 1)
    assert message in printed.err
