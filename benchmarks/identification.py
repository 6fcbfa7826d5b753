"""Shocks that the data identify, and weak instruments: how often they are right, and how fast."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment

import varma
from benchmarks.timing import duration, header, ratio, row, seconds
from varma import _parallel as parallel

IMPACT = np.array([[1, 0.4], [-0.3, 1]])
AR = np.array([[0.6, 0.1], [0.2, 0.4]])
VAR = varma.Model(AR)
# The MA roots are -2 and -3.3, and with foresight -0.5 and -3.3.
INVERTIBLE, FORESIGHT = (
    varma.Model(AR, IMPACT @ [[weight, 0], [0.4, 0.3]] @ np.linalg.inv(IMPACT))
    for weight in (0.5, 2)
)
STEPS, BURN = 8, 100


def sample(model: varma.Model, shocks: np.ndarray, impact: np.ndarray = IMPACT) -> np.ndarray:
    """The series that these shocks generate, without the first BURN rows."""
    return model.simulate(len(shocks), noise=shocks @ impact.T)[BURN:]


def t_shocks(rows: int, rng: np.random.Generator, m: int = 2) -> np.ndarray:
    """Independent t(4) shocks of unit variance."""
    return rng.standard_t(4, (BURN + rows, m)) / np.sqrt(2)


def two_regimes(rows: int, rng: np.random.Generator, m: int = 2) -> np.ndarray:
    """Normal shocks whose variances change halfway, by factors from 4 to 0.5."""
    shocks = rng.standard_normal((BURN + rows, m))
    shocks[BURN + rows // 2 :] *= np.sqrt(np.geomspace(4, 0.5, m))
    return shocks


def _mean_of(task: Callable[[np.random.Generator], object], count: int) -> np.ndarray:
    done = parallel.run(task, parallel.generators(0, count), "Study", None, True)
    assert not done.failures, done.failures
    return np.mean(np.array(list(done.results.values()), dtype=float), axis=0)


def _placed(model: varma.Model, rows: int, rng: np.random.Generator) -> list[bool]:
    fit = varma.fit(sample(model, t_shocks(rows, rng)), order=(1, 1), method="penalised")
    found = fit.identify(varma.NonGaussian(invertible=False))
    inside, truth = (np.sort_complex(z[abs(z) < 1]) for z in (found.zeros(), model.zeros()))
    is_right = len(inside) == len(truth) and bool((abs(inside - truth) < 0.2).all())
    is_sure = "cannot tell" not in found.summary()
    return [is_right, not is_sure, is_sure and not is_right]


def root_placing() -> None:
    """200 samples of a bivariate VARMA(1,1) with t(4) shocks."""
    header("Placing the MA roots", "Truth", "rows", "right", "warned", "wrong without a warning")
    for name, model in {"invertible": INVERTIBLE, "a root at -0.5": FORESIGHT}.items():
        for rows in (200, 800):
            row(name, rows, *(f"{x:.2f}" for x in _mean_of(partial(_placed, model, rows), 200)))


def _covers(
    model: varma.Model, draw: Callable, rows: int, shocks: object, rng: np.random.Generator
) -> list[float]:
    options = {"method": "penalised"} if model.order[1] else {"method": "ols"}
    fit = varma.fit(sample(model, draw(rows, rng)), order=model.order, **options)
    truth, shares = model.irf(STEPS, IMPACT), []
    for bands in ("bootstrap", "posterior"):
        found = fit.irf(STEPS, shocks, bands, rng, alpha=0.1, draws=99, progress=False)
        # The shocks' order and signs are conventions, so the truth takes the estimate's.
        products = np.einsum("hij,hik->jk", np.asarray(found), truth)
        order = linear_sum_assignment(-abs(products))[1]
        matched = truth[..., order] * np.sign(products[range(2), order])
        shares.append(((found.lower[:] <= matched) & (matched <= found.upper[:])).mean())
    return shares


def coverage_by_data() -> None:
    """The coverage of 90% bands, over steps up to 8."""
    header(
        "90% bands of shocks that the data identify",
        "Shocks",
        "model",
        "rows",
        "samples",
        "bootstrap",
        "posterior",
    )
    change, independent = varma.VolatilityChange(150), varma.NonGaussian()
    searched = varma.NonGaussian(invertible=False)
    designs = [
        ("VAR(1)", VAR, two_regimes, 300, change, 200),
        ("VARMA(1,1)", INVERTIBLE, two_regimes, 300, change, 150),
        ("VAR(1)", VAR, t_shocks, 300, independent, 200),
        ("VARMA(1,1)", INVERTIBLE, t_shocks, 800, independent, 100),
        ("with a root at -0.5", FORESIGHT, t_shocks, 800, searched, 40),
    ]
    for name, *design, count in designs:
        shares = _mean_of(partial(_covers, *design), count)
        row(f"`{design[3]}`", name, design[2], count, *(f"{x:.2f}" for x in shares))


def _instrument_covers(strength: float, rng: np.random.Generator) -> list[float]:
    shocks = rng.standard_normal((BURN + 300, 2))
    fit = varma.fit(sample(VAR, shocks), order=(1, 0), method="ols")
    instrument = varma.Instrument(strength * shocks[BURN:, 0] + rng.standard_normal(300), "y1")
    call = partial(fit.irf, STEPS, instrument, size="unit", alpha=0.1)
    robust, plain = call("anderson-rubin"), call("bootstrap", rng, draws=99, progress=False)
    truth = VAR.irf(STEPS, IMPACT[:, :1])
    inside = ((b.lower[:] <= truth) & (truth <= b.upper[:]) for b in (robust, plain))
    is_unbounded = np.isinf(robust.upper[:]).any()
    return [robust.first_stage_f, *(one.ravel()[1:].mean() for one in inside), is_unbounded]


def weak_instruments() -> None:
    """500 samples of 300 rows of a bivariate VAR(1)."""
    header("90% bands with an instrument", "Mean F", "Anderson-Rubin", "bootstrap", "unbounded")
    for strength in (0.04, 0.12, 0.4):
        f, *shares = _mean_of(partial(_instrument_covers, strength), 500)
        row(f"{f:.1f}", *(f"{x:.2f}" for x in shares))


def _peer_bootstrap(y: np.ndarray, lags: int, draws: int, identify: Callable) -> None:
    """A residual bootstrap around tsecon's estimator, which simulates all the samples at once."""
    fit, rng = varma.fit(y, order=(lags, 0), method="ols"), np.random.default_rng(0)
    errors, model = fit.residuals.dropna().to_numpy(), fit.model
    samples, coefs = np.tile(y, (draws, 1, 1)), np.hstack(model.ar[::-1]).T
    for t in range(lags, len(y)):
        regime = errors[: len(y) // 2 - lags] if t < len(y) // 2 else errors[len(y) // 2 - lags :]
        samples[:, t] = samples[:, t - lags : t].reshape(draws, -1) @ coefs + model.intercept
        samples[:, t] += regime[rng.integers(len(regime), size=draws)]
    for one in samples:
        identify(one)


def speed_by_data() -> None:
    """500 bootstrap draws of 20 steps, fit included, without bias correction on either side."""
    import tsecon

    header("500 bootstrap draws", "Shocks", "series, lags, rows", "time", "x tsecon")
    rng = np.random.default_rng(0)
    for m, lags, rows in ((3, 6, 175), (6, 12, 600)):
        model, impact = varma.Model(0.5 * np.eye(m)), np.eye(m) + 0.3 * rng.normal(size=(m, m))
        regimes = (np.arange(rows) >= rows // 2).astype(int)
        pairs = {
            varma.VolatilityChange(rows // 2): (
                two_regimes,
                partial(tsecon.hetero_svar, regime_labels=regimes, lags=lags, horizon=20),
            ),
            varma.NonGaussian(): (
                t_shocks,
                partial(tsecon.nongaussian_svar, lags=lags, horizon=20),
            ),
        }
        for shocks, (draw, identify) in pairs.items():
            y = sample(model, draw(rows, rng, m), impact)

            def ours(y: np.ndarray = y, lags: int = lags, shocks: object = shocks) -> object:
                fit = varma.fit(y, order=(lags, 0), method="ols")
                return fit.irf(
                    20, shocks, "bootstrap", 0, draws=500, bias_correct=False, progress=False
                )

            times = seconds(ours, partial(_peer_bootstrap, y, lags, 500, identify), budget=4)
            name = type(shocks).__name__
            row(f"`{name}`", f"{m}, {lags}, {rows}", duration(times[0]), ratio(times[1] / times[0]))
