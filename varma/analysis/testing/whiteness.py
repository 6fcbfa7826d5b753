"""Detect when the portmanteau statistic of a fit is far from its chi-square limit."""

from varma import _polynomials as polynomials
from varma.estimation import notes
from varma.estimation.applied import AppliedModel, AppliedVarma


def portmanteau_caveat(applied: AppliedModel, rows: int, df: int) -> str | None:
    """Return a warning if a 5% portmanteau test has a size of about 20% or more; otherwise None.

    With k coefficients the statistic's mean exceeds df by about k^2 / (m rows). An estimated unit
    root uses up no degrees of freedom, which adds m to the excess. The warning is given if the
    total exceeds sqrt(2 df), the standard deviation of the chi-square distribution.
    """
    m, k, persistent = applied.y.shape[1], applied.estimation.dynamic_parameters, 0
    if isinstance(applied, AppliedVarma) and k:
        poles = abs(polynomials.inverse_roots(applied.reduced.ar))
        near = int(notes.is_near(1 - poles, rows, notes.POSSIBLE).sum())
        persistent = max(0, min(near, m) - (applied.spec.form.unit_roots or 0))
    if k**2 / (m * rows) + m * persistent <= (2 * df) ** 0.5:
        return None
    return (
        f"With {k} coefficients for {rows} observations"
        f"{' and AR roots near the unit circle' if persistent else ''}, the portmanteau test at "
        "these lags rejects a true model far too often. Take many more lags, or find the "
        "statistic's distribution with varma.monte_carlo."
    )
