"""Bands for the responses of a monthly VAR(12) in six series, against tsecon's."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import varma
from benchmarks.timing import Job

LAGS, STEPS, DRAWS = 12, 48, 1000
SERIES = ["INDPRO", "CPIAUCSL", "PPICMM", "TOTRESNS", "NONBORRES", "FEDFUNDS"]
SIGNS = {"FEDFUNDS": +1, "CPIAUCSL": -1, "PPICMM": -1, "NONBORRES": -1}
# tsecon's prior with this tightness is as good as flat.
FLAT = 100.0


def monetary(fred_md: Path) -> pd.DataFrame:
    """The series of Uhlig's model, in 100 times their logs, until reserves change their role."""
    y = varma.read_fred(fred_md, transform=False).loc["1960":"2007", SERIES]
    return y.apply(lambda one: one if one.name == "FEDFUNDS" else 100 * np.log(one))


def responses(y: Any, draws: int = DRAWS, **options: Any) -> varma.Responses:
    """From the data on, as the peer starts there."""
    fit = varma.fit(y, order=(LAGS, 0), method="ols")
    return fit.irf(STEPS, rng=0, alpha=0.1, draws=draws, progress=False, **options)


def require_alike(ours: Any, lower: Any, upper: Any) -> None:
    """Two bands from other draws differ, on average, by less than a tenth of their width."""
    low, high = np.asarray(ours.bands[0.9] if isinstance(ours, varma.Responses) else ours)
    gaps = (abs(low - lower) + abs(high - upper))[1:] / (2 * (high - low)[1:])
    assert gaps.mean() < 0.1, gaps.mean()


def jobs(fred_md: Path, fred_qd: Path) -> Iterator[Job]:
    """Longer samples come from the estimate, with its roots moved inside by a hundredth."""
    import tsecon

    y = monetary(fred_md)
    model = varma.fit(y, order=(LAGS, 0), method="ols").model
    stable = varma.Model(
        model.ar * 0.99 ** np.arange(1, LAGS + 1)[:, None, None], sigma=model.sigma
    )

    def job(name: str, peer_name: str, peer: Callable[[], object], **options: Any) -> Job:
        def scaled(rows: int = 1, draws: int = 1) -> Callable[[], object]:
            longer = pd.DataFrame(stable.simulate(rows * len(y), rng=0), columns=SERIES)
            return partial(responses, y if rows == 1 else longer, draws * DRAWS, **options)

        return Job(name, scaled(), peer_name, peer, scaled, options["bands"] != "delta")

    theirs = partial(tsecon.var_irf_bands, y.to_numpy(), LAGS, STEPS)
    resampled = partial(theirs, method="bootstrap", n_boot=DRAWS)
    plain = job("1,000 bootstrap draws", "tsecon", resampled, bands="bootstrap", bias_correct=False)
    found = resampled()
    require_alike(plain.ours(), found["lower"], found["upper"])
    yield plain
    corrected = job("with Kilian's correction", "that plain run", resampled, bands="bootstrap")
    yield corrected
    yield job("on two threads", "one thread", corrected.ours, bands="bootstrap", n_jobs=2)

    delta = job("delta bands", "tsecon", theirs, bands="delta")
    assert_allclose(delta.ours().stderr, theirs()["se"], rtol=0.02, atol=1e-9)
    yield delta

    asked = [
        (SERIES.index(name), 0, step, "+" if sign > 0 else "-")
        for name, sign in SIGNS.items()
        for step in range(6)
    ]
    signed = partial(
        tsecon.sign_restricted_svar, y.to_numpy(), asked, LAGS, STEPS, DRAWS, lambda1=FLAT
    )
    shocks = varma.Signs({"money": SIGNS}, 5)
    signs = job(
        "1,000 posterior draws under signs", "tsecon", signed, shocks=shocks, bands="posterior"
    )
    quantiles = np.array(signed()["quantiles"])[:, :, :1]
    require_alike(signs.ours(), quantiles[..., 0], quantiles[..., -1])
    yield signs
