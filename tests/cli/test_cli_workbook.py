"""The command's output as an Excel workbook."""

import datetime
import io
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma
from varma.cli import main, output

# Names that a spreadsheet would take for formulas or numbers.
NAMES = ["=1+1", "-x", "@a", "0012", "+b"]


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = np.random.default_rng(0).normal(size=(200, len(NAMES))).round(5)
    data = pd.DataFrame(values, pd.period_range("1970Q1", periods=200, freq="Q"), NAMES)
    data.rename_axis("date").to_csv("data.csv")
    return data


def command(text):
    return main(text.split())


@pytest.mark.slow
def test_a_workbook_holds_the_numbers_as_numbers_and_the_names_as_text(data):
    assert (
        command("fit data.csv --order 1,0 --end 2018 --forecast 2 --save fit --output a.xlsx") == 0
    )
    assert command("update fit data.csv --output new/b.XLSX") == 0
    old = varma.load("fit")
    for path, forecast, more in [
        ("a.xlsx", old.forecast(2), []),
        ("new/b.XLSX", old.apply(data).forecast(4), ["changes", "news", "releases", "revisions"]),
    ]:
        book = openpyxl.load_workbook(path)
        sheets = ["forecast", "intervals", *more, "parameters", "residuals", "summary"]
        assert book.sheetnames == sheets
        cells = [cell for sheet in book for row in sheet for cell in row]
        assert {cell.data_type for cell in cells} == {"s", "n"}
        header, *rows = book["forecast"].values
        assert list(header) == ["date", *NAMES]
        assert [row[0] for row in rows] == list(map(str, forecast.mean.index))
        assert_allclose([row[1:] for row in rows], forecast.mean)
        _, *rows = book["intervals"].values
        assert [row[1] for row in rows[:5]] == NAMES
        assert_allclose([row[2:] for row in rows], forecast.to_frame().iloc[:, 2:])


def test_each_kind_of_value_gets_a_cell_that_excel_can_hold():
    days = [pd.Timestamp("2020-03-01"), pd.Timestamp("1871-01-01")]
    values = ["#N/A", "a\x01", np.nan, np.inf, np.int64(3), *days]
    content = output.workbook({"t": pd.DataFrame({"x": values})}, "")
    cells = openpyxl.load_workbook(io.BytesIO(content))["t"]["A"][1:]
    expected = ["#N/A", "a\ufffd", None, "inf", 3, datetime.datetime(2020, 3, 1), "1871-01-01"]
    assert [cell.value for cell in cells] == expected
    assert cells[0].data_type == "s"


def test_a_table_too_long_for_a_sheet_is_refused():
    with pytest.raises(varma.DataError, match="too many for a sheet"):
        output.workbook({"t": pd.DataFrame({"x": np.zeros(2**20)})}, "")


def test_a_missing_writer_is_reported_before_the_fit(data, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    monkeypatch.delattr("varma.fitting.fit_varma.fit")
    assert command("fit data.csv --output a.xlsx") == 2
    assert "pip install openpyxl" in capsys.readouterr().err


def test_a_workbook_is_replaced_only_if_asked_and_never_if_it_is_the_data(data, capsys):
    pd.read_csv("data.csv").iloc[:, [0, 2, 3]].to_excel("data.xlsx", index=False)
    assert command("fit data.xlsx --order 1,0 --output data.xlsx --overwrite") == 2
    assert "write over data.xlsx" in capsys.readouterr().err
    assert command("fit data.csv --order 1,0 --output data.xlsx") == 2
    assert openpyxl.load_workbook("data.xlsx").sheetnames == ["Sheet1"]
    assert command("fit data.csv --order 1,0 --output data.xlsx --overwrite") == 0
    assert "parameters" in openpyxl.load_workbook("data.xlsx").sheetnames
