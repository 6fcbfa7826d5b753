"""When the portmanteau test of a fit's residuals is far from its chi-square limit."""

from varma.estimation import unit_roots
from varma.models import polynomials as poly
from varma.records.base import AppliedModel
from varma.records.varma import AppliedVarma


def caveat(applied: AppliedModel, rows: int, df: int) -> str | None:
    """Why the test rejects a true model too often, if it does so about a fifth of the time at 5%.

    With k coefficients the statistic's mean exceeds df by about k^2 / (m rows). A unit root that is
    estimated takes nothing from the autocorrelations, which adds m. Together they may not exceed
    the limit's standard deviation.
    """
    m, spent, persistent = applied.y.shape[1], applied.estimation.dynamic_parameters, 0
    if isinstance(applied, AppliedVarma) and spent:
        poles = abs(poly.inverse_roots(applied.reduced.ar))
        near = int(unit_roots.is_near(1 - poles, rows, unit_roots.POSSIBLE).sum())
        persistent = max(0, min(near, m) - (applied.spec.form.unit_roots or 0))
    if spent**2 / (m * rows) + m * persistent <= (2 * df) ** 0.5:
        return None
    return (
        f"With {spent} coefficients for {rows} observations"
        f"{' and AR roots near the unit circle' if persistent else ''}, the portmanteau test at "
        "these lags rejects a true model far too often. Take many more lags, or find the "
        "statistic's distribution with varma.monte_carlo."
    )
