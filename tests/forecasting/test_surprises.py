"""What a ForecastWarning says of the last prediction errors."""

import numpy as np
import pytest

import varma
from varma.diagnostics.residual_tests import recent_misfit

SHRUNK = {"prior": "minnesota", "noise": "t-garch"}
NAMES = ["INDPRO", "PAYEMS", "UNRATE"]


def warning_of(y, transform):
    fit = varma.fit(y, transform=transform, **SHRUNK)
    with pytest.warns(varma.ForecastWarning) as caught:
        fit.forecast(1)
    (one,) = caught
    return fit, str(one.message)


@pytest.mark.parametrize("rows", [1, 2, 7, 12])
def test_a_misfit_dates_from_its_first_large_error(rows):
    e = np.tile([[0.5], [-0.5]], (6, 2))
    e[-rows, 1] = 9
    assert recent_misfit(e) == (1, rows)


def test_a_run_of_one_sign_dates_from_its_start():
    e = np.zeros((12, 1))
    e[-9:] = 2.5
    assert recent_misfit(e) == (0, 9)


@pytest.mark.parametrize("end", ["2020-04", "2020-09"])
def test_the_warning_names_the_date_and_size_of_april_2020(fred_levels, end):
    fit, text = warning_of(fred_levels.loc["1960":end, NAMES], [5, 5, 2])
    april = fit.standardised_residuals.loc["2020-04"].squeeze()
    assert any(f"{z:+.1f} for {name!r} in 2020-04" in text for name, z in april.items())
    assert "From 2020-03 on" in text
    assert "fit.shifts" in text
    assert "MA root" not in text
    assert "dummies" not in text


@pytest.mark.parametrize("is_ragged", [False, True])
def test_a_forecast_from_a_shift_says_that_it_is_permanent(fred_levels, is_ragged):
    y = fred_levels.loc["1960":"2008-10", ["INDPRO", "UNRATE"]].copy()
    y.loc["2008-10":, "INDPRO"] = np.nan
    text = warning_of(y if is_ragged else y[:-1], [5, 2])[1]
    assert "'INDPRO' in 2008-09" in text
    assert "permanent" in text
    assert "cannot be trusted" not in text


def test_an_older_shift_alone_gives_no_warning(fred_levels):
    fit = varma.fit(fred_levels.loc["1960":"2009-06", NAMES], transform=[5, 5, 2], **SHRUNK)
    assert len(fit.shifts["2008-09":])
    fit.forecast(1)


@pytest.mark.parametrize("end", ["2020-03", "2020-04", "2020-09"])
def test_an_outlier_in_levels_gets_the_advice_to_difference(fred_levels, end):
    text = warning_of(fred_levels.loc["1960":end, NAMES], [4, 4, 1])[1]
    assert "extrapolate" in text
    assert "transform='diff' or 'log-diff'" in text
    assert "fit.shifts" not in text
