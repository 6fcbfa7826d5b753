"""The commands `varma fit` and `varma demo`: output, errors and warnings."""

import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma
from varma.cli import main


@pytest.fixture
def file(tmp_path, y):
    (y + 50).set_axis(["=output", "$prices<"], axis=1).to_csv(tmp_path / "data.csv")
    return str(tmp_path / "data.csv")


@pytest.mark.slow
def test_fit_prints_saves_and_writes_what_the_library_gives(file, tmp_path, capsys):
    options = (
        "--columns =output --start 1960 --end 2019 --transform log-diff --order 1,0 --forecast 3"
    )
    assert (
        main(
            [
                "fit",
                file,
                *options.split(),
                "--output",
                str(tmp_path / "out"),
                "--save",
                str(tmp_path / "fit"),
            ]
        )
        == 0
    )
    fit = varma.fit(
        varma.read_table(file).loc["1959Q4":"2019", "=output"], order=(1, 0), transform=5
    )
    assert fit.summary() in capsys.readouterr().out
    assert varma.load(tmp_path / "fit").summary() == fit.summary()
    forecast = pd.read_csv(tmp_path / "out" / "forecast.csv")
    assert_allclose(forecast["mean"], fit.forecast(3, levels=True).mean["=output"])
    assert forecast.iloc[0, :2].tolist() == ["2020Q1", "'=output"]
    assert list(pd.read_csv(tmp_path / "out" / "residuals.csv")) == ["date", "'=output"]
    assert (tmp_path / "out" / "forecast.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--columns =OUTPUT", "Did you mean '=output'"),
        ("--columns output", "Did you mean '=output'"),
        ("--order 1", "(p, q)"),
        ("--order a,b", "whole numbers"),
        ("--order 1,1 --kronecker 1,1", "not allowed"),
        ("--order 900,1", "needs at least"),
        ("--start yesterday", "runs from 1950Q1"),
        ("--start 2030", "no data"),
        ("--transform sqrt", "'log-diff'"),
        ("--transform fred", "not a FRED-MD"),
        ("--sheet 1", "Leave out --sheet"),
        ("--order 1,0 --forecast 999999999999", "limit"),
        ("--save no/such/folder", "folder that exists"),
        ("--unknown", "unrecognized"),
    ],
)
def test_a_mistake_prints_one_line_and_exits_with_status_2(file, options, message, capsys):
    try:
        status = main(["fit", file, *options.split()])
    except SystemExit as stop:
        status = stop.code
    (line,) = capsys.readouterr().err.splitlines()
    assert status == 2
    assert message in line


@pytest.mark.filterwarnings("always::varma.VarmaWarning")
def test_warnings_are_shown_unless_an_error_follows(tmp_path, capsys):
    (tmp_path / "short.csv").write_text("x\n1\n3\n2\n5\n3\n4\n1\n2\n")
    command = ["fit", str(tmp_path / "short.csv"), "--order", "1,0"]
    assert main(command) == 0
    assert "varma: warning: There are 3 parameters" in capsys.readouterr().err
    (tmp_path / "summary.txt").mkdir()
    assert main([*command, "--output", str(tmp_path)]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("varma: error:")


@pytest.mark.filterwarnings("default::varma.VarmaWarning")
def test_west_german_data_are_forecast_in_levels(shared, capsys):
    assert (
        main(["fit", str(shared / "data" / "e1.dat"), "--transform", "log-diff", "--forecast", "8"])
        == 0
    )
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[-8:]]
    assert (rows[0][0], rows[-1][0]) == ("1983Q1", "1984Q4")
    assert float(rows[0][1]) == pytest.approx(2271, rel=0.03)


@pytest.mark.slow
def test_the_demo_runs_quietly_and_saves_its_chart(tmp_path):
    run = subprocess.run(
        [sys.executable, "-m", "varma", "demo"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (run.returncode, run.stderr) == (0, "")
    assert all(words in run.stdout for words in ("echelon form", "HRK", "simulated", "2011Q3"))
    assert (tmp_path / "varma-demo.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_reader_that_closes_the_pipe_is_no_error(tmp_path):
    varma.datasets.nile().to_csv(tmp_path / "nile.csv")
    command = [sys.executable, "-m", "varma", "fit", "nile.csv", "--order", "1,0"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=tmp_path, **pipes) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_without_its_kernels_the_import_says_how_to_build_them(tmp_path):
    compiled = shutil.ignore_patterns("*.so", "*.pyd")
    shutil.copytree(Path(varma.__file__).parent, tmp_path / "varma", ignore=compiled)
    run = subprocess.run(
        [sys.executable, "-S", "-c", "import varma"], cwd=tmp_path, capture_output=True, text=True
    )
    assert "make install" in run.stderr
