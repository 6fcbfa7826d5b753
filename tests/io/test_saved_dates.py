import time

import numpy as np
import pandas as pd
import pytest
from dateutil import relativedelta, tz
from pandas import offsets

import varma
from tests import oracles
from tests.data.test_calendars import zone
from tests.io import archives
from tests.io.test_storage import assert_same, rewritten, saved
from varma.io.storage import documents

SIX_DAYS = np.busdaycalendar("1111110", ["2020-01-20"])
# Each with what format 1 wrote for it.
FORMAT_1 = [
    (offsets.Week(), "W"),
    (offsets.Week(2), "2W"),
    (offsets.BusinessHour(start="08:00", end="12:00"), "bh"),
    (offsets.BusinessHour(start="09:30", end="16:00"), "bh"),
    (offsets.BusinessHour(2, start="08:00", end="18:00"), "2bh"),
    (offsets.BusinessHour(start=["08:00", "14:00"], end=["12:00", "17:00"]), "bh"),
    (offsets.BusinessHour(start="22:00", end="03:00"), "bh"),
    (offsets.CustomBusinessHour(start="10:00", holidays=["2020-01-06"]), "cbh"),
    (
        offsets.CDay(calendar=SIX_DAYS),
        {"n": 1, "weekmask": "Mon Tue Wed Thu Fri", "holidays": ["2020-01-20"]},
    ),
]
OTHERS = [
    offsets.CDay(weekmask=(1, 1, 1, 1, 0, 0, 1)),
    offsets.CustomBusinessMonthEnd(holidays=["2020-01-31", "2025-01-31"]),
    pd.DateOffset(months=1, day=1, weekday=relativedelta.FR(3)),
    pd.DateOffset(days=10),
    offsets.Easter(),
    offsets.FY5253Quarter(),
    offsets.SemiMonthEnd(day_of_month=20),
]


def fit_on(y, freq, **options):
    return varma.fit_ar(
        y[:60].set_axis(pd.date_range("2020-01-01", periods=60, freq=freq, **options))
    )


def with_index(path, **fields):
    return rewritten(path, lambda document: document["data"]["index"].update(fields))


@pytest.mark.slow
@pytest.mark.parametrize("freq", [freq for freq, _ in FORMAT_1] + OTHERS, ids=repr)
def test_every_frequency_comes_back(y, freq, tmp_path):
    fit = fit_on(y, freq)
    again = varma.load(saved(fit, tmp_path))
    assert_same(fit, again)
    assert again.forecast(30).mean.index.equals(pd.date_range("2020", periods=90, freq=freq)[60:])


@pytest.mark.parametrize(("freq", "written"), FORMAT_1, ids=repr)
def test_a_frequency_that_format_1_wrote_in_part_is_found_again(y, freq, written, tmp_path):
    fit = fit_on(y, freq)
    again = varma.load(with_index(saved(fit, tmp_path), freq=written))
    assert again.data.index.equals(fit.data.index)
    assert again.params.equals(fit.params)
    assert again.forecast(30).mean.index.equals(fit.forecast(30).mean.index)


@pytest.fixture
def move_to(monkeypatch):
    """Sets the machine's own zone."""
    if not hasattr(time, "tzset"):
        pytest.skip("this system cannot change the zone of a process")

    def move(name):
        monkeypatch.setenv("TZ", zone(name))
        time.tzset()

    yield move
    monkeypatch.undo()
    time.tzset()


@pytest.mark.slow
@pytest.mark.parametrize("freq", ["D", "MS", "W-FRI"])
def test_the_machines_own_zone_comes_back_here_and_elsewhere(y, freq, move_to, tmp_path):
    move_to("Europe/Berlin")
    fit = varma.fit_ar(
        y[:200].set_axis(pd.date_range("2001", periods=200, freq=freq, tz=tz.tzlocal()))
    )
    path = saved(fit, tmp_path)
    old = with_index(path, zone=int(fit.data.index[-1].utcoffset().total_seconds()))
    assert_same(fit, varma.load(path))
    assert_same(fit, varma.load(old))
    expected = [str(date) for date in fit.predict(0, 202).mean.index]
    move_to("Asia/Tokyo")
    for file in (path, old):
        assert [str(date) for date in varma.load(file).predict(0, 202).mean.index] == expected


def test_save_leaves_the_old_file_if_the_new_one_would_not_load(fit, tmp_path, monkeypatch):
    path = saved(fit, tmp_path)
    before = path.read_bytes()
    monkeypatch.setattr(documents, "write_index", lambda index: {"kind": "unheard of"})
    with pytest.raises(varma.DataError, match=r"cannot be saved.*is as it was"):
        fit.save(path)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(oracles.REFERENCE.glob("*.varma")), ids=lambda p: p.stem)
def test_a_mutated_file_ends_in_a_fit_or_in_the_packages_own_error(path, tmp_path):
    rng, loaded = np.random.default_rng(0), []
    for _ in range(12):
        (tmp_path / "fit.varma").write_bytes(archives.mutated(path.read_bytes(), rng))
        loaded.append(archives.load_and_use(tmp_path / "fit.varma"))
    assert archives.load_and_use(path)
    assert not all(loaded)
