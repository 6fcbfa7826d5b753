"""Reading workbooks and Parquet files."""

import zipfile

import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import varma
from tests.io import layouts


def workbook(folder, rows, epoch=None, replace=()):
    """Save rows as a workbook, make the (old, new) replacements in its XML, and return the path."""
    book, path = openpyxl.Workbook(), folder / "book.xlsx"
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            for old, new in replace:
                content = content.replace(b"<v />", b"<v/>").replace(b"<v></v>", b"<v/>")
                content = content.replace(old, new)
            archive.writestr(name, content)
    return path


FORMULAS = [["date", "a", "b"], ["2000Q1", 1, 2], ["2000Q2", 3, "=B3*2"]]


@pytest.mark.parametrize("result", [b"<v/>", b"<v>0</v>"])
def test_a_formula_that_was_never_calculated_is_refused_if_it_is_needed(tmp_path, result):
    path = workbook(tmp_path, FORMULAS, replace=[(b"<v/>", result)])
    with pytest.raises(varma.DataError, match="line 3 has a formula"):
        varma.read_table(path)
    assert varma.read_table(path, columns="a")["a"].tolist() == [1, 3]


def test_a_calculated_formula_gives_its_result(tmp_path):
    path = workbook(tmp_path, FORMULAS, replace=[(b"<v/>", b"<v>6</v>")])
    assert varma.read_table(path)["b"].tolist() == [2, 6]


def test_day_counts_follow_the_workbooks_epoch(tmp_path):
    rows = [["date", "a"], [35064, 1], [35095, 2], [35124, 3]]
    assert str(varma.read_table(workbook(tmp_path, rows, CALENDAR_MAC_1904)).index[0]) == "2000-01"


def test_a_small_workbook_with_a_vast_table_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("varma.io.readers.cells.MAX_CELLS", 10_000)
    with pytest.raises(varma.DataError, match="limit"):
        varma.read_table(workbook(tmp_path, [{1: 2000 + i, 5000: 1} for i in range(3)]))


@pytest.mark.slow
def test_parquet_reads_wide_and_long(rng, tmp_path):
    pytest.importorskip("pyarrow")
    frame = layouts.random_frame(rng)
    stamped = frame.to_timestamp()
    for saved in (frame, stamped, stamped.reset_index().melt("date")):
        saved.to_parquet(tmp_path / "data.parquet")
        pd.testing.assert_frame_equal(varma.read_table(tmp_path / "data.parquet"), frame)


@pytest.mark.parametrize(("limit", "cell"), [("MAX_CELLS", 1.0), ("MAX_BYTES", "word" * 100)])
def test_parquet_is_limited_by_its_unpacked_size(tmp_path, monkeypatch, limit, cell):
    pytest.importorskip("pyarrow")
    pd.DataFrame({"x": [cell] * 20_000}).to_parquet(tmp_path / "data.parquet")
    monkeypatch.setattr(f"varma.io.readers.cells.{limit}", 10_000)
    with pytest.raises(varma.DataError, match="limit"):
        varma.read_table(tmp_path / "data.parquet")
