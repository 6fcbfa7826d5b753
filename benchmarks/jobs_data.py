"""The jobs of reading a file, and of robust standard errors."""

import copy
import io
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import varma
from benchmarks.timing import Job

_LOGS = ["INDPRO", "PCEPI", "PAYEMS", "M2SL"]
_RATES = ["FEDFUNDS", "UNRATE"]


def jobs(fred_md: Path, fred_qd: Path) -> Iterator[Job]:
    """Both take the monthly file."""
    yield _reading(fred_md)
    yield _robust_errors(fred_md)


def _reading(path: Path) -> Job:
    """Ours also dates the rows and applies the codes, which is left out of the comparison."""
    levels = varma.read_fred(path, transform=False)
    theirs = pd.read_csv(path).dropna(how="all").iloc[1:, 1:]
    assert list(levels) == list(theirs)
    np.testing.assert_allclose(levels, theirs, rtol=1e-13)  # pandas does not round correctly

    def scaled(rows: int = 1, draws: int = 1) -> Callable[[], object]:
        lines = path.read_text().splitlines()
        cells = [line.split(",", 1)[1] for line in lines[2 : 2 + len(levels)]] * rows
        dated = [f"{i % 12 + 1}/1/{1959 + i // 12},{row}" for i, row in enumerate(cells)]
        content = "\n".join([*lines[:2], *dated]).encode()
        return lambda: varma.read_fred(io.BytesIO(content))

    return Job(
        "`read_fred`",
        lambda: varma.read_fred(path),
        "`pandas.read_csv`",
        lambda: pd.read_csv(path),
        scaled,
    )


def _robust_errors(path: Path) -> Job:
    levels = varma.read_fred(path, transform=False).loc["1960":"2019"]
    y = (100 * np.log(levels[_LOGS])).join(levels[_RATES])
    fit = varma.fit(y, order=(12, 0), rank=3, progress=False)

    def scaled(rows: int = 1, draws: int = 1) -> Callable[[], object]:
        """On a longer path of the fitted model."""
        path = fit.model.simulate(rows * len(y), rng=0)
        return _hac(varma.fit(path, order=(12, 0), rank=3, progress=False))

    return Job('`with_cov("hac")`, cointegrated VAR(12) of 6 series', _hac(fit), "", None, scaled)


def _hac(fit: varma.Fit) -> Callable[[], object]:
    """A fit keeps its scores, so each call starts from a copy that has none yet."""
    return lambda: copy.deepcopy(fit).with_cov("hac").stderr
