"""Calibration of the Bayesian VARMA: parameters from its prior, and data from its distribution.

Both are written out here from docs/theory.md, and use nothing of varma. Where the prior takes its
units from the data, a draw fixes them first: every shock has the long-run standard deviation 1, and
so has every s_i. The own first lag is centred on 0, and unstable draws are dropped. The prior of
the correlations is too flat to draw from, so they are those of an inverse Wishart with m + 2
degrees of freedom.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import varma
from benchmarks.timing import header, row
from varma import _parallel as parallel

NAMES = ["y1", "y2", "y3"]
M, LAGS, ROWS, BURN = len(NAMES), 6, 402, 200
STEPS, HORIZONS = 12, (1, 12, 24)
DRAWS, FUTURES = 200, 200
BOUND = 4  # standard deviations up to which an error propagates


class Design(NamedTuple):
    """The shocks, and what is seen of the data."""

    noise: str = "t-garch"
    gaps: float = 0.0  # the share of levels that are missing
    late: int = 0  # the rows that the last series lacks
    has_aggregate: bool = False
    samples: int = 150
    simulated: int = 20  # the samples whose intervals go beyond one step, which is slow


DESIGNS = {
    "complete": Design(),
    "5% gaps": Design(gaps=0.05, samples=75, simulated=10),
    "one series starts halfway": Design(late=ROWS // 2, samples=75, simulated=10),
    "normal shocks": Design(noise="normal", samples=75, simulated=75),
    "bridge": Design(has_aggregate=True, samples=35, simulated=5),
}


class Truth(NamedTuple):
    """The parameters of the monthly series."""

    intercept: np.ndarray
    ar: np.ndarray  # [lag, equation, series]
    theta: np.ndarray
    correlation: np.ndarray
    nu: np.ndarray
    a: np.ndarray
    b: np.ndarray


class Bridge(NamedTuple):
    """The unseen months are g[t] = slopes[0] w[t] + slopes[1] w[t-1] + e[t] + theta e[t-1]."""

    slopes: np.ndarray
    theta: float


class State(NamedTuple):
    """What the next date depends on, with a row for each path."""

    z: np.ndarray  # [path, lag, series]
    u: np.ndarray
    variance: np.ndarray


def _normal_between(low: float, high: float, rng: np.random.Generator) -> np.ndarray:
    """One draw for each series, from the normal law with 90% between the limits."""
    return rng.normal((low + high) / 2, (high - low) / 2 / special.ndtri(0.95), M)


def unit_responses(ar: np.ndarray, theta: np.ndarray, steps: int) -> np.ndarray:
    """To a unit change in each prediction error."""
    psi = [np.eye(M), ar[0] + np.diag(theta)]
    while len(psi) <= steps:
        psi.append(sum(lag @ past for lag, past in zip(ar, psi[::-1], strict=False)))
    return np.array(psi)


def _stable_lags(rng: np.random.Generator) -> np.ndarray:
    while True:
        own, cross = rng.choice([0.15, 0.5], M), rng.choice([0.01, 0.04, 0.1, 0.25], (M, 1))
        spread = np.where(np.eye(M), own, cross) / np.arange(1, LAGS + 1)[:, None, None] ** 1.5
        np.fill_diagonal(spread[0], 0.5)
        ar = rng.normal(0, spread)
        companion = np.vstack([np.hstack(ar), np.eye(M * (LAGS - 1), M * LAGS)])
        if np.abs(np.linalg.eigvals(companion)).max() < 1:
            return ar


def draw(rng: np.random.Generator) -> Truth:
    """From the prior of series that are differenced once, and are no growth rates."""
    ar, theta = _stable_lags(rng), 2 * rng.beta(3, 3, M) - 1
    wishart = stats.invwishart.rvs(M + 2, np.eye(M), random_state=rng)
    correlation = wishart / np.sqrt(np.outer(np.diag(wishart), np.diag(wishart)))
    psi = unit_responses(ar, theta, 100)
    width = np.sqrt(np.einsum("lij,jk,lik->i", psi, correlation, psi))
    mean = rng.normal(0, width) * (rng.random(M) < 0.5)
    nu = 2.1 + np.exp(_normal_between(*np.log([3.3 - 2.1, 16 - 2.1]), rng))
    b = 0.999 * special.expit(_normal_between(*special.logit([0.79, 0.99]), rng))
    a = b * special.expit(_normal_between(*special.logit([0.03, 0.41]), rng))
    return Truth(mean - ar.sum(axis=0) @ mean, ar, theta, correlation, nu, a, b)


def simulate(
    truth: Truth, noise: str, state: State, dates: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, State]:
    """The changes and their conditional variances, as [date, path, series], and the last state."""
    z, u, variance = state
    nu, a, b = truth.nu, truth.a, truth.b
    shocks = rng.standard_normal((dates, len(u), M)) @ np.linalg.cholesky(truth.correlation).T
    if noise != "normal":
        shocks = special.stdtrit(nu, special.ndtr(shocks)) * np.sqrt((nu - 2) / nu)
    changes, variances = np.empty((2, *shocks.shape))
    for t, shock in enumerate(shocks):
        prediction = truth.intercept + np.einsum("lij,plj->pi", truth.ar, z) + truth.theta * u
        u = v = np.sqrt(variance) * shock
        changes[t], variances[t] = prediction + v, variance
        if noise != "normal":
            u = np.sqrt(variance) * np.clip(shock, -BOUND, BOUND)
            h_bar, h = (nu - 2) / nu, variance * (nu - 2) / nu
            h = (1 - b) * h_bar + b * h + a * ((nu + 1) * v**2 / (nu + v**2 / h) - h)
            variance = h / h_bar
        z = np.concatenate([(prediction + u)[:, None], z[:, :-1]], axis=1)
    return changes, variances, State(z, u, variance)


def _with_aggregate(bridge: Bridge, w: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Add the unseen months to changes whose paths share their first ROWS dates."""
    e = rng.standard_normal(w.shape[:2])
    e[:ROWS] = e[:ROWS, :1]
    g = w @ bridge.slopes[0] + e
    g[1:] += w[:-1] @ bridge.slopes[1] + bridge.theta * e[:-1]
    return np.dstack([w, g])


def _aggregate_responses(bridge: Bridge, fine: np.ndarray) -> np.ndarray:
    """To the monthly series' shocks and its own, as [step, 1, shock]."""
    found = np.zeros((len(fine), M + 1))
    found[:, :M] = bridge.slopes[0] @ fine
    found[1:, :M] += bridge.slopes[1] @ fine[:-1]
    found[:2, M] = 1, bridge.theta
    return found[:, None]


def sample(
    design: Design, rng: np.random.Generator
) -> tuple[Truth, pd.DataFrame, np.ndarray, np.ndarray]:
    """A truth, the levels that are seen, and the true responses and FUTURES paths to score."""
    truth = draw(rng)
    start = State(np.zeros((1, LAGS, M)), np.zeros((1, M)), np.ones((1, M)))
    past, variances, last = simulate(truth, design.noise, start, BURN + ROWS, rng)
    last = State(*(np.repeat(part, FUTURES, axis=0) for part in last))
    future = simulate(truth, design.noise, last, HORIZONS[-1], rng)[0]
    changes = np.concatenate([np.repeat(past[BURN:], FUTURES, axis=1), future])
    variances = variances[BURN:, 0]
    variances[: design.late, -1] = np.nan
    impact = np.sqrt(np.nanmean(variances[1:], axis=0))[:, None] * np.linalg.cholesky(
        truth.correlation
    )
    responses = unit_responses(truth.ar, truth.theta, STEPS) @ impact
    if design.has_aggregate:
        bridge = Bridge(np.array([rng.normal(0, 0.3, M), [0.6, 0, 0]]), rng.uniform(-1, 0))
        changes = _with_aggregate(bridge, changes, rng)
        responses = _aggregate_responses(bridge, responses)
    levels = changes.cumsum(axis=0)
    dates = pd.period_range("1980-01", periods=ROWS, freq="M")
    y = pd.DataFrame(levels[:ROWS, 0, :M], dates, NAMES).mask(rng.random((ROWS, M)) < design.gaps)
    y.iloc[: design.late, -1] = np.nan
    if design.has_aggregate:
        y["g"] = pd.Series(levels[:ROWS, 0, M], dates).rolling(3).mean().where(dates.month % 3 == 0)
    return truth, y, responses, levels[ROWS:, :, -responses.shape[1] :]


def _standardised_errors(fit: varma.Fit, truth: Truth, noise: str) -> dict[str, list[float]]:
    """Estimate less truth, over the posterior standard deviation, by kind of parameter."""
    values = {}
    for (lag, i, j), value in np.ndenumerate(truth.ar):
        kind = "other series" if i != j else "own later lags" if lag else "own first lag"
        values[f"ar{lag + 1}[{NAMES[i]},{NAMES[j]}]"] = kind, value
    for i, name in enumerate(NAMES):
        values[f"ma1[{name},{name}]"] = "MA", truth.theta[i]
        values[f"intercept[{name}]"] = "intercept", truth.intercept[i]
        if noise != "normal":
            for kind, value in {"nu": truth.nu, "garch_a": truth.a, "garch_b": truth.b}.items():
                values[f"{kind}[{name}]"] = kind, value[i]
    errors: dict[str, list[float]] = {}
    params, stderr = fit.params, fit.stderr
    for name, (kind, value) in values.items():
        errors.setdefault(kind, []).append((params[name] - value) / stderr[name])
    return errors


def measure(
    design: Design, case: tuple[int, np.random.Generator]
) -> tuple[list[float], dict[str, list[float]]]:
    """One sample's coverage of bands and intervals, and its standardised errors."""
    index, rng = case
    steps = HORIZONS[-1] if index < design.simulated else 1
    truth, y, responses, futures = sample(design, rng)
    options = {"aggregate": {"g": "mean"}} if design.has_aggregate else {}
    fit = varma.fit(y, transform="diff", prior="minnesota", noise=design.noise, **options)
    scored = slice(-responses.shape[1], None)
    band = fit.irf(STEPS, "cholesky", "posterior", rng, alpha=0.1, draws=DRAWS)
    inside = (band.lower[:][:, scored] <= responses) & (responses <= band.upper[:][:, scored])
    is_free = responses != 0
    shares = [inside[0][is_free[0]].mean(), inside[1:][is_free[1:]].mean()]
    for added in (False, True):
        limits = fit.forecast(steps, levels=True, parameter_uncertainty=added).conf_int(0.1)
        lower, upper = (limits[side].to_numpy()[:, None, scored] for side in ("lower", "upper"))
        inside = (lower <= futures[:steps]) & (futures[:steps] <= upper)
        shares += [inside[step - 1].mean() if step <= steps else np.nan for step in HORIZONS]
    return shares, _standardised_errors(fit, truth, design.noise)


def calibration() -> None:
    """Three monthly series. The bridge design scores the quarterly aggregate's months alone."""
    columns = [f"{kind} {step}" for kind in ("forecast", "with estimation") for step in HORIZONS]
    header("Coverage at 90%", "Design", "samples", "bands, impact", "later", *columns)
    errors = {}
    for name, design in DESIGNS.items():
        cases = list(enumerate(parallel.generators(0, design.samples)))
        found = parallel.run(partial(measure, design), cases, name, None, True)
        shares, errors[name] = zip(*found.results.values(), strict=True)
        row(name, len(shares), *(f"{share:.3f}" for share in np.nanmean(shares, axis=0)))
    kinds = list(errors["complete"][0])
    header("Share of estimates within 1.645 standard errors of the truth", "Design", *kinds)
    for name, samples in errors.items():
        pooled = (np.ravel([one.get(kind, []) for one in samples]) for kind in kinds)
        row(name, *(f"{np.mean(abs(z) < 1.645):.3f}" if z.size else "" for z in pooled))
