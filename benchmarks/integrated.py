"""The size of rank tests, and the coverage of intervals for beta, under strong MA parts."""

from functools import partial

import numpy as np

import varma
from benchmarks.timing import header, row
from varma import _parallel as parallel

ROWS, SAMPLES = 200, 500
_PAIR = partial(
    varma.Model.from_error_correction, [-0.4, 0.1], [1, -1], sigma=0.7 * np.eye(2) + 0.3
)
_ALPHA, _BETA = [[-0.4, 0.1], [0.1, -0.4], [0.1, 0.1]], [[1, 0], [0, 1], [-1, -0.5]]
# Each with its beta, whose columns tell the rank.
DESIGNS = {
    "2 series, MA -0.8": (_PAIR(ma=-0.8 * np.eye(2)), [[1], [-1]]),
    "2 series, MA -0.5": (_PAIR(ma=-0.5 * np.eye(2)), [[1], [-1]]),
    "2 series, MA 0.8": (_PAIR(ma=0.8 * np.eye(2)), [[1], [-1]]),
    "3 series, MA 0.5, 0.5, -0.7": (
        varma.Model.from_error_correction(_ALPHA, _BETA, ma=np.diag([0.5, 0.5, -0.7])),
        _BETA,
    ),
}


def _outcomes(model: varma.Model, beta: np.ndarray, rng: np.random.Generator) -> list[float]:
    y, rank = model.simulate(ROWS, rng), beta.shape[1]
    lags = max(1, varma.fit_ar(y, p_max=8, mean="intercept", common_sample=True).model.order[0])
    tests = (varma.rank_test(y, order=order) for order in ((1, 1), None, (lags, 0)))
    rejections = [test.table["trace_pvalue"].iloc[rank] < 0.05 for test in tests]
    fit = partial(varma.fit, y, rank=rank)
    fits = (
        fit(order=(1, 1)),
        fit(order=(1, 1), method="penalised"),
        fit(order=(1, 1), prior="minnesota"),
        fit(order=(lags, 0), method="conditional"),
    )
    is_on_circle = abs(fits[0].model.zeros()[0]) < 1 + 0.05 / ROWS
    inside = (abs(one.beta - beta) <= 1.96 * one.beta_stderr for one in fits)
    return [*rejections, *(one.to_numpy()[rank:].mean() for one in inside), is_on_circle]


def cointegration() -> None:
    """Trace tests of the true rank at 5%, and 95% intervals for the free entries of beta."""
    sizes = "size: VARMA(1,1)", "VAR by BIC", "VAR by AIC"
    coverages = "coverage: VARMA(1,1)", "penalised", "with the prior", "VAR by AIC"
    header("Cointegration", "Design", *sizes, *coverages, "MA root on the circle", "failed")
    for name, (model, beta) in DESIGNS.items():
        task = partial(_outcomes, model, np.array(beta))
        found = parallel.run(task, parallel.generators(0, SAMPLES), name, None, True)
        shares = np.mean(list(found.results.values()), axis=0)
        row(name, *(f"{share:.3f}" for share in shares), len(found.failures))
