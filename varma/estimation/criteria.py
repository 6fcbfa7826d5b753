"""Information criteria."""

from typing import Literal, get_args

import numpy as np

from varma import _checks as check

Criterion = Literal["aic", "bic", "hqic"]
CRITERIA = get_args(Criterion)


def as_criterion(ic: str) -> Criterion:
    """Check a user's choice of criterion, in which "hq" stands for "hqic"."""
    return check.choice("ic", "hqic" if ic == "hq" else ic, CRITERIA)


def penalty(ic: str, rows: int) -> float:
    """Return what a criterion adds to -2 loglik for each parameter, with so many observations."""
    return float({"aic": 2.0, "bic": np.log(rows), "hqic": 2 * np.log(np.log(max(rows, 2)))}[ic])


def criterion(ic: str, loglik: float, parameters: int, rows: int) -> float:
    """Return the information criterion -2 loglik + penalty * parameters. Lower is better."""
    return -2 * loglik + penalty(ic, rows) * parameters
