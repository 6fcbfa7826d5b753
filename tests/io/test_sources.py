"""Reading file objects, refusing unsupported formats, and skipping what surrounds a table."""

import gzip
import io
import re
import zipfile

import pandas as pd
import pytest

import varma

TEXT = "date,Löhne\n2020Q1,1.5\n2020Q2,2.5\n2020Q3,3.5\n"
FRED = "sasdate,UNRATE\nTransform:,2\n2020-01-01,3.5\n2020-02-01,4\n2020-03-01,5\n"


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


@pytest.mark.parametrize(("reader", "text"), [(varma.read_table, TEXT), (varma.read_fred, FRED)])
def test_a_file_object_reads_like_its_path_and_stays_open(reader, text, tmp_path):
    path = tmp_path / "data.csv"
    path.write_text(text, "utf-8")
    with path.open("rb") as raw, path.open(encoding="utf-8") as decoded:
        packed = gzip.open(io.BytesIO(gzip.compress(text.encode("utf-16"))))  # noqa: SIM115
        for file in (raw, decoded, io.StringIO(text), packed):
            pd.testing.assert_frame_equal(reader(file), reader(path))
            assert not file.closed


def test_a_stream_that_gives_little_at_a_time_is_read_whole():
    class Slow(io.BytesIO):
        def read(self, size=-1):
            return super().read(7)

    assert len(varma.read_table(Slow(TEXT.encode()))) == 3


def test_an_unreadable_file_object_is_refused_with_the_cause(monkeypatch):
    closed, exhausted = io.StringIO(TEXT), io.StringIO(TEXT)
    closed.close()
    exhausted.read()
    binary = io.TextIOWrapper(io.BytesIO(b"PK\x03\x04\xff"), "utf-8")
    for file, words in [(closed, "closed"), (exhausted, r"seek\(0\)"), (binary, "'rb'")]:
        with pytest.raises(varma.DataError, match=words):
            varma.read_table(file)
    with pytest.raises(varma.ArgumentTypeError, match="BytesIO"):
        varma.read_table(TEXT.encode())
    monkeypatch.setattr("varma.io.readers.cells.MAX_BYTES", 10)
    with pytest.raises(varma.DataError, match="limit"):
        varma.read_table(io.StringIO(TEXT))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"New MicroTSP Workfile" + b"\0\0\0\xd8" * 99, "EViews workfile"),
        (b"EViews File V01" + b"\0" * 200, "EViews workfile"),
        (b"$FL2@(#) SPSS" + b"\0" * 200, "SPSS"),
        (b"MATLAB 5.0 MAT-file" + b"\0" * 200, "MATLAB"),
        (gzip.compress(TEXT.encode()), "Unpack"),
        (zipped({"data.csv": TEXT}), "ZIP archive of 'data.csv'"),
        (b"\0\0\0\xd8" * 99 + b"\0", "not a text file"),
    ],
    ids=range(7),
)
def test_the_error_names_an_unsupported_format(content, words):
    with pytest.raises(varma.DataError, match=words):
        varma.read_table(io.BytesIO(content))


def test_a_saved_fit_is_not_called_damaged(fit, tmp_path):
    fit.save(tmp_path / "fit.varma")
    with pytest.raises(varma.DataError, match=r"saved fit.*varma\.load"):
        varma.read_table(tmp_path / "fit.varma")


@pytest.mark.parametrize("time", [b"2024-03-04T 9:12:23-05:00", b"yesterday", b"<"])
def test_a_workbooks_properties_do_not_matter(time, tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "data.xlsx"
    pd.read_csv(io.StringIO(TEXT)).to_excel(path, index=False)
    with zipfile.ZipFile(path) as book:
        members = {name: book.read(name) for name in book.namelist()}
    core = members["docProps/core.xml"]
    members["docProps/core.xml"] = re.sub(rb"\d{4}-\d\d-\d\dT[^<]+", time, core)
    assert members["docProps/core.xml"] != core
    path.write_bytes(zipped(members))
    assert varma.read_table(path)["Löhne"].tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize("remark", ["Time format code;P1D", "Category;Rates", "Erhebung;Mittag"])
def test_a_row_among_remarks_does_not_name_the_series(remark, tmp_path):
    lines = [";USD", "Unit;dollar", remark, "Source;ECB", "2020-01;1,5", "2020-02;2,5"]
    (tmp_path / "data.csv").write_text("\n".join(lines))
    assert list(varma.read_table(tmp_path / "data.csv")) == ["USD"]


def test_the_bundesbanks_series_is_named_by_its_first_line(shared):
    frame = varma.read_table(shared / "data" / "bundesbank_BBEX3.csv").select_dtypes("number")
    assert list(frame) == ["BBEX3.D.USD.EUR.BB.AC.000"]
    assert (len(frame), frame.iloc[3, 0]) == (40, 1.1789)
