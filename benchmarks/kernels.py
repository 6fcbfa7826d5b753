"""The kernels against statsmodels, drvarma, varmapack and SciPy. Each pair must first agree."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import varmapack
from drvarma._engine import elf_c
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VARMAX
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV

import varma
from benchmarks.timing import duration, geometric_mean, header, ratio, row, seconds
from varma._immutable import inner

# series, p, q, rows, and whether a zero lies on the unit circle
SIZES = [
    (2, 1, 1, 200, False),
    (3, 2, 1, 500, False),
    (3, 2, 1, 500, True),
    (6, 2, 2, 700, False),
    (10, 2, 1, 700, False),
    (3, 2, 1, 50_000, False),
]


class Case:
    """A random model of one size, with data, as varma and statsmodels take it."""

    def __init__(self, m: int, p: int, q: int, rows: int, unit_zero: bool, missing: float) -> None:
        self.label = f"({m},{p},{q},{rows}){', unit zero' if unit_zero else ''}"
        template = varma.Template.pq(m, p, q)
        rng = np.random.default_rng(m)
        model = template.random(rng)
        self.model = model = varma.Model(
            model.ar, model.ma * (abs(model.zeros()[0]) if unit_zero else 1), model.sigma
        )
        self.y = np.where(rng.random((rows, m)) < missing, np.nan, model.simulate(rows, rng))
        self.theta = template.extract(model)
        self.likelihood = varma.Likelihood(template, self.y)
        # Filling with the parameters' positions shows where statsmodels wants each.
        places = template.fill(np.arange(1.0, template.n_params + 1))
        parts = (
            np.hstack(places.ar),
            np.hstack(places.ma),
            inner(template).blocks(np.arange(1.0, template.n_params + 1)).chol[np.tril_indices(m)],
        )
        self.order = np.concatenate(parts, axis=None).astype(int) - 1
        self.peer = self.statsmodels()
        self.params = self.theta[self.order]

    def statsmodels(self) -> VARMAX:
        """A new model of these data."""
        return VARMAX(self.y, order=self.model.order, trend="n")


def cases(missing: float = 0) -> Iterator[Case]:
    """One of each size."""
    return (Case(*size, missing) for size in SIZES)


def table(
    title: str, columns: list[str], rows: Iterator[tuple[str, list[list[Callable[[], Any]]]]]
) -> None:
    """Each row has groups of functions: varma's, and then the peers' that do the same."""
    header(title, "Size", *columns)
    ratios = []
    for label, groups in rows:
        cells, found = [], []
        for ours, *theirs in (seconds(*group) for group in groups):
            found += [other / ours for other in theirs]
            cells += [duration(ours), *(ratio(other / ours) for other in theirs)]
        row(label, *cells)
        ratios.append(found)
    means = iter(ratio(geometric_mean(column)) for column in zip(*ratios, strict=True))
    row(
        "geometric mean",
        *(cell for group in groups for cell in ["", *(next(means) for _ in group[1:])]),
    )


def _likelihoods(case: Case) -> list[list[Callable[[], Any]]]:
    value = [partial(case.likelihood.value, case.theta), partial(case.peer.loglike, case.params)]
    gradient = [
        partial(case.likelihood.value_and_gradient, case.theta),
        partial(case.peer.score, case.params),
    ]
    assert_allclose(value[0](), value[1](), rtol=1e-7)
    assert_allclose(gradient[0]()[1][case.order], gradient[1](), rtol=1e-4, atol=1e-3)
    return [value, gradient]


def complete_data() -> None:
    """The exact likelihood and its gradient."""

    def groups(case: Case) -> list[list[Callable[[], Any]]]:
        value, gradient = _likelihoods(case)
        model = case.model
        rows, m = case.y.shape
        value.append(
            partial(
                elf_c,
                m,
                rows,
                *model.order,
                np.zeros(m),
                model.ar.copy(),
                -model.ma,
                model.sigma.copy(),
                case.y,
            )
        )
        found = value[2]()
        # drvarma stops its recursion early, at a tolerance of its own.
        assert found[4] == 0, "drvarma declined this model"
        assert_allclose(value[0](), found[0], rtol=1e-5)
        return [value, gradient]

    columns = ["value", "x statsmodels", "x drvarma", "value and gradient", "x statsmodels"]
    table("Exact likelihood", columns, ((case.label, groups(case)) for case in cases()))


def missing_data() -> None:
    """The Kalman filter, its adjoint and the smoother, with a tenth of the values missing."""

    def groups(case: Case) -> list[list[Callable[[], Any]]]:
        found, m = _likelihoods(case), case.model.n_series
        peer = case.statsmodels()  # the first has been made complex by its score
        peer.update(case.params)
        smooth = [
            partial(case.model.state_space().smooth, case.y),
            partial(peer.ssm.smooth, SMOOTHER_STATE | SMOOTHER_STATE_COV),
        ]
        assert_allclose(
            smooth[0]().smoothed_state[:, :m], smooth[1]().smoothed_state[:m].T, atol=1e-6
        )
        return [*found, smooth]

    columns = [
        "value",
        "x statsmodels",
        "value and gradient",
        "x statsmodels",
        "smoother",
        "x statsmodels",
    ]
    table(
        "With 10% of the values missing",
        columns,
        ((case.label, groups(case)) for case in cases(0.1)),
    )


def simulation() -> None:
    """Both start in the stationary distribution. Each gets a generator that exists already."""
    import randompack

    def groups(case: Case) -> list[list[Callable[[], Any]]]:
        model, rows = case.model, len(case.y)
        peer = varmapack.Model(A=model.ar.copy(), B=model.ma.copy(), Sig=model.sigma.copy())
        ours, theirs = np.random.default_rng(0), randompack.Rng()
        y, noise = peer.sim(rows, rng=theirs, return_shocks=True)
        assert_allclose(model.simulate(rows, noise=noise[0])[-1], y[0, -1], atol=1e-6)
        return [
            [
                partial(model.simulate, rows, ours, paths),
                partial(peer.sim, rows, nrep=paths, rng=theirs),
            ]
            for paths in (1, 100)
        ]

    columns = ["one path", "x varmapack", "100 paths", "x varmapack"]
    table("Simulation", columns, ((case.label, groups(case)) for case in cases()))


def lyapunov() -> None:
    """Random matrices scaled to a spectral radius."""
    header("Lyapunov equation", "Size", "radius", "time", "x SciPy", "residual", "SciPy's")
    for radius in (0.9, 0.9999):
        for n in (4, 10, 30, 100, 200):
            a, root = np.random.default_rng(n).normal(size=(2, n, n))
            a = a * radius / abs(np.linalg.eigvals(a)).max()
            q = root @ root.T
            solvers = [
                partial(solve, a, q)
                for solve in (varma.solve_lyapunov, scipy.linalg.solve_discrete_lyapunov)
            ]
            ours, theirs = solutions = [solve() for solve in solvers]
            assert_allclose(ours, theirs, atol=1e-7 * abs(ours).max())
            residuals = (np.linalg.norm(a @ x @ a.T + q - x) / np.linalg.norm(x) for x in solutions)
            times = seconds(*solvers)
            row(
                n,
                radius,
                duration(times[0]),
                ratio(times[1] / times[0]),
                *(f"{r:.1e}" for r in residuals),
            )


def latency() -> None:
    """The inverse filter of an MA(1), against the chain of m dependent multiply-adds per row.

    The time of one link is measured as the slope of the univariate recursion in the rows, where
    the chain is all that there is to wait for.
    """
    from varma._kernels.recursion import arma_filter

    def per_row(m: int) -> float:
        lag, none = np.eye(m)[None] / 2, np.zeros((0, m, m))
        arrays = [np.ones((2, 1, rows, m)) for rows in (500, 2500)]
        calls = [
            partial(arma_filter, lag, none, x, np.zeros((1, 0, m)), out, lag.copy())
            for x, out in arrays
        ]
        short, long = seconds(*calls)
        return (long - short) / 2000

    def folded_per_row(m: int) -> float:
        template = varma.Template.pq(m, 0, 1)
        theta = template.extract(varma.Model(ma=np.eye(m) / 2))
        calls = [
            partial(varma.Likelihood(template, np.ones((rows, m)), "conditional").value, theta)
            for rows in (500, 2500)
        ]
        short, long = seconds(*calls)
        return (long - short) / 2000

    link = per_row(1)
    header(
        f"Inverse filter; one multiply-add takes {link * 1e9:.1f} ns",
        "Series",
        "plain filter, per row",
        "over the latency bound",
        "whole folded likelihood, per row",
        "over the bound",
    )
    for m in (2, 3, 4, 6, 10):
        plain, folded = per_row(m), folded_per_row(m)
        row(
            m,
            f"{plain * 1e9:.1f} ns",
            ratio(plain / (m * link)),
            f"{folded * 1e9:.1f} ns",
            ratio(folded / (m * link)),
        )


def time_varying() -> None:
    """A regression with drifting coefficients, and a model in which every matrix varies."""
    header("Time-varying matrices", "Model", "start", "likelihood", "x statsmodels")
    rng = np.random.default_rng(0)
    for rows, m, n, all_vary in ((250, 1, 3, False), (750, 1, 8, False), (500, 3, 6, True)):
        dates = rows if all_vary else 1
        transition = np.eye(n) + all_vary * (0.1 * rng.normal(size=(dates, n, n)) - np.eye(n) / 2)
        matrices = {
            "design": rng.normal(size=(rows, m, n)),
            "transition": transition,
            "state_cov": rng.uniform(0.01, 0.1, (dates, 1, 1)) * np.eye(n),
            "obs_cov": rng.uniform(0.5, 1, (dates, 1, 1)) * np.eye(m),
        }
        y = np.where(rng.random((rows, m)) < 0.02, np.nan, rng.normal(size=(rows, m)))
        theirs = KalmanFilter(m, n, selection=np.eye(n))
        theirs.bind(y)
        for name, values in matrices.items():
            theirs[name] = np.asfortranarray(np.moveaxis(values, 0, -1))
        given = {
            name: values if len(values) > 1 else values[0] for name, values in matrices.items()
        }
        for start in ("known", "diffuse"):
            ours = varma.StateSpace(**given, init=(0, 1) if start == "known" else "diffuse")
            theirs.initialize(start, constant=np.zeros(n), stationary_cov=np.eye(n))
            assert_allclose(ours.loglik(y), theirs.loglike(), rtol=1e-7)
            times = seconds(partial(ours.loglik, y), theirs.loglike)
            kind = "every matrix" if all_vary else "regression"
            name = f"{kind}: {m} series, {n} states, {rows} rows"
            row(name, start, duration(times[0]), ratio(times[1] / times[0]))


ALL = (complete_data, missing_data, time_varying, simulation, lyapunov, latency)
