"""The command `varma update`."""

from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma
from varma.cli import main

FIT_OPTIONS = {"order": (1, 0), "transform": ["log-diff", "level"]}


@pytest.fixture(scope="module")
def data(model):
    values = model.simulate(124, rng=3)
    columns = {"prices": 100 * np.exp(values[:, 0].cumsum() / 300), "rate": values[:, 1]}
    return pd.DataFrame(columns, pd.period_range("2010-01", periods=124, freq="M")).round(4)


@pytest.fixture(scope="module")
def old(data):
    """A fit to an earlier vintage, which ends two months sooner and has one unrevised value."""
    earlier = data["2011":"2020-02"].copy()
    earlier.loc["2020-02", "prices"] += 0.5
    return varma.fit(earlier, **FIT_OPTIONS)


@pytest.fixture(autouse=True)
def _folder(tmp_path, data, old, monkeypatch):
    """Run each test in a folder that holds the old fit as "fit" and the newer data as "new.csv"."""
    monkeypatch.setattr("varma.cli.output.chart", lambda _: None)
    with chdir(tmp_path):
        old.save("fit")
        data.to_csv("new.csv")
        yield


def run(options=""):
    return main(["update", "fit", "new.csv", *options.split()])


def contents():
    """Return the bytes of every file under the working folder, by path."""
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def table(name):
    return pd.read_csv(f"out/{name}.csv")


@pytest.mark.parametrize("first", ["2010-01", "2020-02"], ids=["vintage", "last rows"])
def test_an_update_is_the_fit_applied_to_the_newer_data(data, old, first, capsys):
    data[first:].assign(other=1.0).iloc[:, ::-1].to_csv("new.csv")
    assert run("--save next --output out") == 0
    new, printed = old.apply(data["2011":]), capsys.readouterr().out
    assert varma.load("next").data.equals(new.data)
    assert varma.load("next").params.equals(old.params)
    assert_allclose(table("forecast")["mean"], new.forecast(12, levels=True).to_frame()["mean"])
    assert_allclose(table("releases")["value"], data["2020-03":].to_numpy().ravel())
    assert table("revisions").iloc[:, :2].to_numpy().tolist() == [["2020-02", "prices"]]
    assert_allclose(table("revisions")["change"], -0.5)
    assert "Releases: 4\n" in printed
    assert "Revisions: 1\n" in printed
    assert "release of rate for 2020-04" in printed


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["normal", "t-garch"])
@pytest.mark.parametrize("refit", [False, True])
def test_the_parts_sum_to_the_change_in_the_forecast(data, noise, refit):
    old = varma.fit(data[:"2020-02"].round(1), prior="minnesota", noise=noise, **FIT_OPTIONS)
    old.save("fit")
    assert run("--forecast 3 --output out --save next" + " --refit" * refit) == 0
    new, changes = old.apply(data, refit=refit), table("changes")
    assert_allclose(varma.load("next").params, new.params)
    assert_allclose(changes["previous"], np.ravel(old.forecast(5, levels=True).median[2:]))
    assert_allclose(changes["updated"], np.ravel(new.forecast(3, levels=True).median))
    assert_allclose(changes.iloc[:, 3:-2].sum(axis=1), changes["updated"] - changes["previous"])
    impacts = table("news").groupby(["date", "series"])["impact"].sum()
    assert_allclose(impacts, changes["change"] - changes.get("parameters", 0))
    assert ("parameters" in changes, "volatility" in changes) == (refit, noise != "normal")


def test_an_empty_cell_is_not_yet_released_and_end_cuts_the_file(data):
    data["2020-03":].assign(rate=np.nan).to_csv("new.csv")
    assert run("--end 2020-03 --output out") == 0
    assert table("releases").iloc[:, :2].to_numpy().tolist() == [["2020-03", "prices"]]


def test_a_fit_is_replaced_by_name_and_then_the_file_holds_nothing_new(capsys):
    before = contents()
    assert run() == 0
    assert contents() == before
    assert run("--save fit") == 0
    assert "nothing new" not in capsys.readouterr().out
    assert run() == 0
    assert "nothing new" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--save other", "--overwrite"),
        ("--output mine.xlsx", "--overwrite"),
        ("--output .", "news.csv exists"),
        ("--save new.csv --overwrite", "write over the data"),
        ("--save a.xlsx --output a.xlsx", "write over a.xlsx"),
        ("--output a.xls", "only as .xlsx"),
        ("--end 1990", "runs from 2010-01"),
        ("--end soon", "runs from 2010-01"),
        ("--append", "2010"),
        ("--forecast 999999999999", "limit"),
    ],
)
def test_a_mistake_prints_one_line_and_changes_no_file(options, message, capsys):
    for name in ("other", "mine.xlsx", "news.csv"):
        Path(name).write_text("mine")
    before = contents()
    assert run(options) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert contents() == before


def test_overwrite_replaces_another_fit(old):
    old.save("other")
    assert run("--save other --overwrite") == 0
    assert varma.load("other").n_valid == old.n_valid + 2


def test_the_fit_stays_if_the_tables_cannot_be_written(old):
    Path("out/news.csv").mkdir(parents=True)
    assert run("--save fit --output out") == 2
    assert varma.load("fit").n_valid == old.n_valid


def test_what_cannot_be_updated_is_refused_with_the_reason(data, nile_fit, capsys):
    data[["rate"]].to_csv("new.csv")
    assert run() == 2
    assert "prices" in capsys.readouterr().err
    varma.fit(data["rate"], order=(1, 0), exog=data[["prices"]]).save("fit")
    assert run() == 2
    assert "has regressors" in capsys.readouterr().err
    nile_fit.save("fit")
    assert run() == 2
    assert "state space" in capsys.readouterr().err


@pytest.mark.parametrize("first", [0, 10])
def test_undated_rows_are_a_whole_vintage_or_need_append(data, first, capsys):
    plain = data.reset_index(drop=True)
    old = varma.fit(plain[first:120], **FIT_OPTIONS)
    old.save("fit")
    plain.to_csv("new.csv", index=False)
    assert run("--save whole") == 0
    plain[120:].to_csv("new.csv", index=False)
    assert run() == 2
    assert "--append" in capsys.readouterr().err
    assert run("--append --save rows") == 0
    for name in ("whole", "rows"):
        assert_allclose(varma.load(name).data, old.apply(plain[first:]).data)


@pytest.mark.filterwarnings("ignore::varma.DateWarning")
def test_irregular_dates_are_repeated_or_need_append(data, capsys):
    days = pd.to_timedelta(np.random.default_rng(0).integers(9, 60, len(data)).cumsum(), "D")
    data = data.set_axis(pd.Timestamp("2000-01-01") + days)
    old = varma.fit(data[5:120], **FIT_OPTIONS)
    old.save("fit")
    data.to_csv("new.csv")
    assert run("--save whole") == 0
    data[120:].to_csv("new.csv")
    assert run() == 2
    assert "--append" in capsys.readouterr().err
    assert run("--append --save rows") == 0
    for name in ("whole", "rows"):
        assert_allclose(varma.load(name).data, old.apply(data[5:]).data)
        assert list(varma.load(name).data.index) == list(data.index[6:])


CALENDARS = {
    "quarters": pd.period_range(end="2020Q2", periods=60, freq="Q"),
    "quarter starts": pd.date_range(end="2020-04-01", periods=60, freq="QS"),
    "quarter ends": pd.date_range(end="2020-06-30", periods=60, freq="QE"),
    "decimal years": pd.Index(2020.25 - np.arange(60)[::-1] / 4),
    "months": pd.period_range(end="2020-04", periods=60, freq="M"),
    "decimal months": pd.Index((2020.25 - np.arange(60)[::-1] / 12).round(3)),
    "years": pd.period_range(end="2020", periods=60, freq="Y"),
    "year ends": pd.date_range(end="2020-12-31", periods=60, freq="YE"),
    "integer years": pd.Index(list(range(1961, 2021))),
    "weeks": pd.period_range(end="2020-04-19", periods=60, freq="W"),
    "Fridays": pd.date_range(end="2020-04-17", periods=60, freq="W-FRI"),
    "days": pd.period_range(end="2020-04-17", periods=60, freq="D"),
    "weekdays": pd.bdate_range(end="2020-04-17", periods=60),
    "hours": pd.date_range(end="2020-04-17 15:00", periods=60, freq="h"),
}


def fit_on(calendar, data):
    """Save a fit to all but the last row on this calendar, and return all the rows."""
    y = data[:60].set_axis(CALENDARS[calendar])
    varma.fit(y.iloc[:-1], **FIT_OPTIONS).save("fit")
    return y


@pytest.mark.slow
@pytest.mark.parametrize("rows", [[-1], [-2, -1], [-13, -1], [-3, -2, -1], slice(None)], ids=str)
@pytest.mark.parametrize("calendar", CALENDARS)
def test_any_few_rows_are_placed_on_the_fits_calendar(data, calendar, rows):
    y = fit_on(calendar, data)
    new = y.iloc[rows]
    if calendar == "weeks":
        new = new.to_timestamp(how="end").rename(pd.Timestamp.normalize)
    new.to_csv("new.csv")
    assert run("--save next") == 0
    pd.testing.assert_frame_equal(varma.load("next").data, varma.load("fit").apply(y).data)


@pytest.mark.slow
@pytest.mark.parametrize("calendar", ["quarters", "quarter ends", "decimal years"])
@pytest.mark.parametrize(
    "date",
    [
        "2020Q2",
        "2020-04-01",
        "2020-06-30",
        "4/1/2020",
        "1.6.2020",
        "2020-04",
        "2020:2",
        "Jun-20",
        "2020.25",
        "20202",
        "202006",
        "20200401",
    ],
)
def test_one_new_quarter_may_be_dated_in_any_way(data, calendar, date):
    prices = fit_on(calendar, data)["prices"].iloc[-1]
    Path("new.csv").write_text(f"date,prices,rate\n{date},{prices},0.25\n")
    assert run("--save next") == 0
    new = varma.load("next").data
    assert (len(new), new["rate"].iloc[-1]) == (59, 0.25)


@pytest.mark.parametrize(("calendar", "date"), [("quarters", "202002"), ("months", "2020.08")])
def test_a_single_date_with_two_readings_is_refused(data, calendar, date, capsys):
    fit_on(calendar, data)
    Path("new.csv").write_text(f"date,prices,rate\n{date},101.5,0.25\n")
    assert run() == 2
    assert "two readings" in capsys.readouterr().err


def test_a_file_that_ends_before_the_fit_begins_is_refused(data, capsys):
    data[:"2010-06"].to_csv("new.csv")
    assert run() == 2
    assert "end before the fit's" in capsys.readouterr().err


def test_rows_of_another_frequency_are_refused_until_they_show_the_fits(data, capsys):
    y = fit_on("months", data)
    y[2::3].to_csv("new.csv")
    assert run() == 2
    assert "are quarters, but the fit's are months" in capsys.readouterr().err
    y[2::3].reindex(y.index).to_csv("new.csv")
    assert run() == 0


def test_rows_that_are_numbered_from_one_are_not_shifted(data):
    y = data.set_axis(range(1, len(data) + 1))
    varma.fit(y[:-2], **FIT_OPTIONS).save("fit")
    y.to_csv("new.csv")
    assert run("--output out") == 0
    assert (len(table("releases")), len(table("revisions"))) == (4, 0)


def test_the_change_in_a_nowcast_is_reported(data):
    mixed = data.assign(rate=data["rate"].rolling(3).mean().where(data.index.month % 3 == 0))
    mixed.loc["2020-03", "rate"] = np.nan
    old = varma.fit(mixed[:"2020-02"], aggregate={"rate": "mean"}, starts=1, **FIT_OPTIONS)
    old.save("fit")
    mixed.to_csv("new.csv")
    assert run("--forecast 2 --output out") == 0
    changes = table("changes").query("series == 'rate'")
    assert changes["date"].tolist() == ["2020-03", "2020-06"]
    assert_allclose(changes["updated"], old.apply(mixed).nowcast(levels=True).mean["rate"])
    assert_allclose(table("nowcast")["mean"], changes["updated"])


@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
def test_a_fred_md_fit_takes_a_later_vintage(shared):
    earlier, later = (
        str(shared / "data" / f"fredmd_{month}.csv") for month in ("2025-09", "2026-02")
    )
    options = "--columns INDPRO,CPIAUCSL,UNRATE --transform fred --start 1985 --prior minnesota"
    assert main(["fit", earlier, *options.split(), "--save", "fit"]) == 0
    assert main(["update", "fit", later, "--output", "out"]) == 0
    levels = varma.read_fred(later, transform=False).loc["1984-11":]
    expected = varma.load("fit").apply(levels).forecast(12, levels=True)
    assert_allclose(table("changes")["updated"], np.ravel(expected.median))


@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
def test_a_sampled_fit_is_refused_with_what_to_update_instead(old, capsys):
    pytest.importorskip("nutpie")
    old.sample(10, rng=0, chains=2).save("fit")
    assert run()
    assert "the fit before" in " ".join(capsys.readouterr().err.split())
