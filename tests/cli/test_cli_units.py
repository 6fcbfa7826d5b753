"""The options --growth, --annualised and --average."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma
from varma.cli import main

FIT = "fit data.csv --order 1,0 --transform log-diff --end 2020-02 --starts 1"


@pytest.fixture
def data(tmp_path, monkeypatch, model):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("varma.cli.output.chart", lambda _: None)
    values = 100 * np.exp(model.simulate(124, rng=3).cumsum(axis=0) / 300)
    dates = pd.period_range("2010-01", periods=124, freq="M")
    pd.DataFrame(values, dates, ["prices", "jobs"]).to_csv("data.csv")
    return varma.read_table("data.csv")


def command(text):
    return main(text.split())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "convert", "words"),
    [
        ("--growth 12", lambda result: result.growth(12), "% over 12 months"),
        ("--annualised", lambda result: result.growth(1, annualised=True), "annualised"),
        ("--average q", lambda result: result.average("Q"), "quarterly mean"),
        (
            "--growth 1 --average Y",
            lambda result: result.average("Y").growth(1),
            "% on a year earlier",
        ),
    ],
)
def test_a_forecast_and_its_change_are_in_the_units_asked(data, options, convert, words, capsys):
    assert command(f"{FIT} --forecast 12 {options} --save fit --output a") == 0
    assert words in capsys.readouterr().out
    assert command(f"update fit data.csv {options} --refit --output b") == 0
    assert capsys.readouterr().out.count(words) == 2
    old = varma.load("fit")
    before, after = (
        convert(fit.forecast(12, levels=True)) for fit in (old, old.apply(data, refit=True))
    )
    for folder, forecast in ("a", before), ("b", after):
        written = pd.read_csv(f"{folder}/forecast.csv")
        assert_allclose(written.iloc[:, 2:], forecast.to_frame().iloc[:, 2:])
    changes = pd.read_csv("b/changes.csv")
    assert changes["date"].equals(written["date"])
    assert_allclose(changes["updated"], np.ravel(after.median), atol=0.05)
    news = convert(old.news(data, "2020-05", "2021-04", levels=True))
    assert_allclose(changes["releases"], np.ravel(news.releases.loc[after.mean.index]))


def test_growth_of_some_series_prints_their_medians_and_the_others_levels(data, capsys):
    first, second = data
    assert command(f"{FIT} --forecast 2 --growth 12 --growth-of {first} --save fit") == 0
    printed = capsys.readouterr().out.split("95% intervals")[-1]
    forecast = varma.load("fit").forecast(2, levels=True)
    assert f"{forecast.growth(12).median[first].iloc[1]:#.6g}" in printed
    assert f"{forecast.median[second].iloc[1]:#.6g}" in printed
    assert command(f"update fit data.csv --growth-of {first}") == 0
    assert command(f"{FIT} --seasonal-for {second} --save fit") == 0
    assert len(varma.load("fit").params.filter(like="season")) == 11


@pytest.mark.filterwarnings("always::varma.VarmaWarning")
def test_the_remedy_for_seasonal_residuals_is_a_flag(data, capsys):
    name = data.columns[0]
    data.assign(**{name: data[name] * (1 + 0.1 * (data.index.month == 1))}).to_csv("data.csv")
    assert command(FIT) == 0
    assert f'Pass --seasonal-for "{name}' in " ".join(capsys.readouterr().err.split())


def test_growth_without_a_mean_shows_its_median(data, capsys):
    (np.log(data).diff().dropna() * 300 + [1, 4]).to_csv("data.csv")
    assert command("fit data.csv --order 1,0 --forecast 4 --growth 1 --save fit --output a") == 0
    assert "median" in capsys.readouterr().out
    median = varma.load("fit").forecast(4).growth(1).median
    assert_allclose(pd.read_csv("a/forecast.csv")["median"], np.ravel(median))


def test_mixed_frequencies_grow_over_a_common_period(data, capsys):
    data.assign(jobs=data["jobs"].where(data.index.month % 3 == 0)).to_csv("data.csv")
    assert command(f"{FIT} --aggregate jobs=mean --save fit") == 0
    assert command("update fit data.csv --growth 12") == 2
    assert "--average Q" in capsys.readouterr().err
    assert command("update fit data.csv --growth 1 --average Q --output a") == 0
    assert "Nowcast in levels" in capsys.readouterr().out
    changes, forecast = pd.read_csv("a/changes.csv"), pd.read_csv("a/forecast.csv")
    assert_allclose(changes["updated"], forecast["mean"], atol=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("data.csv --growth 12", "need --forecast"),
        ("data.csv --forecast 2 --average Y", "completes no period"),
        ("data.csv --forecast 2 --growth 500", "beyond the data"),
        ("undated.csv --forecast 2 --average Y", "needs a calendar"),
        ("undated.csv --forecast 2 --annualised", "--annualised needs"),
    ],
)
def test_impossible_units_are_refused_before_the_fit(data, options, message, monkeypatch, capsys):
    data.to_csv("undated.csv", index=False)
    monkeypatch.delattr("varma.fitting.fit_varma.fit")
    assert command(f"fit {options}") == 2
    assert message in capsys.readouterr().err
