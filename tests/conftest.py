"""Fixtures that several test files share."""

import os
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

import varma

matplotlib.use("Agg")
SHARED = Path(__file__).absolute().parents[2] / "shared"


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """The tests run on all processors already, and BLAS threads would only wait for each other."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of real data files, which are other people's and no part of the project."""
    if not SHARED.is_dir():
        if os.environ.get("VARMA_REQUIRE_SHARED"):
            pytest.fail(f"{SHARED} is required, but absent")
        pytest.skip("the real data files in ../shared are absent")
    return SHARED


@pytest.fixture(scope="session")
def fred_md(shared):
    return varma.read_fred(shared / "data" / "fredmd_2025-09.csv")


@pytest.fixture(scope="session")
def fred_levels(shared):
    return varma.read_fred(shared / "data" / "fredmd_2025-09.csv", transform=False)


@pytest.fixture(scope="session")
def ramey(shared):
    """Five monthly series in log levels, 1969 to 1996."""
    table = varma.read_table(shared / "data" / "ramey_Monetarydat.xlsx", sheet="Monthlydat6996")
    return table[["LIP", "UNEMP", "LCPI", "LPCOM", "FFR"]]


@pytest.fixture(scope="session")
def monetary_levels(shared, fred_levels):
    """The eight series of Christiano, Eichenbaum and Evans' VAR, 1965 to June 1995."""
    table = varma.read_table(shared / "data" / "ramey_Monetarydat.xlsx", sheet="Monthly")
    logs = np.log(fred_levels.loc[:"1995", ["PPICMM", "NONBORRES", "TOTRESNS", "M1SL"]])
    names = ["LIP", "UNEMP", "LCPI", "PPICMM", "FFR", "NONBORRES", "TOTRESNS", "M1SL"]
    return logs.join(table[["LIP", "UNEMP", "LCPI", "FFR"]]).loc["1965":"1995-06", names]


@pytest.fixture(scope="session")
def model():
    """A well-identified bivariate VARMA(1,1)."""
    return varma.Model(
        [[0.7, 0.2], [-0.2, 0.5]], [[0.4, -0.1], [0.2, 0.5]], [[1.0, 0.4], [0.4, 2.0]], [1.0, -2.0]
    )


@pytest.fixture(scope="session")
def y(model):
    dates = pd.period_range("1950Q1", periods=300, freq="Q")
    return pd.DataFrame(model.simulate(300, rng=1), dates, ["output", "prices"])


@pytest.fixture(scope="session")
def fit(y):
    return varma.fit(y, order=(1, 1))


def local_level(noise, shock):
    return varma.StateSpace(1, 1, shock, obs_cov=noise, init=(0, 1e6), state_names=["level"])


@pytest.fixture(scope="session")
def nile_fit():
    start = {"noise": 1, "shock": 1}
    transforms = dict.fromkeys(start, varma.transforms.positive)
    return varma.fit_state_space(
        varma.datasets.nile(), local_level, start, transforms, burn=1, cov="opg"
    )


@pytest.fixture(params=range(15))
def rng(request):
    """Runs a property test under 15 seeds."""
    return np.random.default_rng(request.param)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
