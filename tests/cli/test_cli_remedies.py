"""The flags that the command's errors recommend work when they are typed as they are printed."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from varma.cli import main, messages

MONTHS = pd.period_range("2000-01", periods=72, freq="M", name="date")
Y = pd.DataFrame(np.random.default_rng(0).normal(9, 1, (72, 2)).round(2), MONTHS, ["a", "b"])
GAP = np.arange(72) == 30
DAYS = [f"{day}/{month}/2000" for month in range(1, 9) for day in range(1, 10)]


def marked(mark):
    return Y.assign(a=Y["a"].astype(str).mask(GAP, mark)).to_csv()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("content", "options", "remedy"),
    [
        (marked("-"), "--order 1,0", "--missing=-"),
        (marked("--"), "--order 1,0", "--missing=--"),
        (marked("-inf"), "--order 1,0", "--missing=-inf"),
        (marked("no data"), "--order 1,0", '--missing "no data"'),
        (Y.set_axis(DAYS).to_csv(), "--order 1,0", "--dayfirst"),
        (Y.to_csv(sep=";", float_format="%.3f"), "--order 1,0", "--decimal ."),
        (Y.to_csv(sep=";", float_format="%.3f", decimal=","), "--order 1,0", '--decimal ","'),
        (Y["a"].to_csv(index=False, sep=";", decimal=","), "--order 1,0 --sep ,", '--sep ";"'),
        (marked(""), "--order 1,0 --method hrk", "--method exact"),
        (Y.to_csv(), "--seasonal-order 1,0,0,3", "--order 0,1"),
        (Y.to_csv(), "--order 1,0 --transform fred", "--transform log-diff"),
    ],
    ids=range(11),
)
@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
def test_a_recommended_flag_works(content, options, remedy, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("data.csv").write_text(content)
    command = ["fit", "data.csv", *options.split()]
    assert main(command) == 2
    assert remedy in capsys.readouterr().err
    assert main([*command, *shlex.split(remedy)]) == 0


@pytest.mark.parametrize(
    ("command", "message", "expected"),
    [
        ("fit", "Use aggregate={'real gdp': 'mean'}.", 'Use --aggregate "real gdp=mean".'),
        ("fit", "Use seasonal=True, or leave out noise.", "Use --seasonal, or leave out --noise."),
        ("fit", "Cannot read date=1/a.csv: 'rank=2'.", "Cannot read date=1/a.csv: 'rank=2'."),
        ("update", "Correct it, or leave the series out with columns=.", "Correct it."),
        (
            "update",
            "Refit with noise='t'.",
            "Refit with --noise t. (To change the model, run `varma fit` again.)",
        ),
    ],
)
def test_a_message_names_only_flags_that_the_command_has(command, message, expected):
    assert messages.for_command(message, command) == expected


@pytest.mark.filterwarnings("always::varma.DateWarning")
def test_naming_the_columns_of_a_supposed_grid_ends_its_warning(tmp_path, capsys):
    values = np.random.default_rng(0).normal(size=(60, 12)).round(2)
    pd.DataFrame(values, range(1950, 2010)).to_csv(tmp_path / "data.csv", header=False)
    command = ["fit", str(tmp_path / "data.csv"), "--order", "1,0"]
    for options, warns in (([], True), (["--columns", "y1,y2"], False)):
        assert main(command + options) == 0
        assert ("name them in --columns" in capsys.readouterr().err) == warns
