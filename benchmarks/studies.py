"""The simulation studies and the forecast comparisons that docs/reliability.md reports."""

import warnings
from functools import partial

import numpy as np

import varma
from benchmarks import identification
from benchmarks.calibration import calibration
from benchmarks.chains import chains
from benchmarks.contest import contest
from benchmarks.coverage import real_size
from benchmarks.designs import KRONECKER_DESIGNS, ONE_WAY, PERSISTENT
from benchmarks.holdout import degrees, intervals, likelihood_ratios, real_systems, simulated
from benchmarks.integrated import cointegration
from benchmarks.nowcast import nowcasts
from benchmarks.real_time import real_time
from benchmarks.timing import command, header, row
from varma import _parallel as parallel


def one_series() -> None:
    """1,000 draws of 500 rows each."""
    ar1 = partial(varma.fit_ar, p_max=1, ic="max", mean="intercept")
    designs = {
        "AR(1), 0.2": (varma.Model(0.2, mean=1 / 0.8), ar1),
        "MA(1), 0.2": (varma.Model(ma=0.2, mean=1), partial(varma.fit, order=(0, 1))),
        "AR(1), 0.8, classical": (varma.Model(0.8), ar1),
        "AR(1), 0.8, Newey-West": (varma.Model(0.8), partial(ar1, cov="hac")),
    }
    header(
        "One series",
        "Design",
        "parameter",
        "truth",
        "bias",
        "RMSE",
        "mean of t",
        "std of t",
        "coverage",
        "failed",
    )
    for name, (model, estimator) in designs.items():
        study = varma.monte_carlo(model, estimator, 500, 1000, rng=0)
        table = study.table.drop("chol[y1,y1]").drop(columns="mean_stderr")
        for parameter, truth, *figures in table.itertuples():
            row(
                name,
                parameter.split("[")[0],
                f"{truth:g}",
                *(f"{x:.3f}" for x in figures),
                len(study.failures),
            )


def garch(rng: np.random.Generator, n: int) -> np.ndarray:
    """Two GARCH(1,1) shocks with unit variance, weights 0.15 and 0.75, mixed to ONE_WAY's sigma."""
    shocks = rng.standard_normal((n + 100, 2))
    variance = np.ones(2)
    for shock in shocks:
        shock *= np.sqrt(variance)
        variance = 0.1 + 0.15 * shock**2 + 0.75 * variance
    return shocks[100:] @ np.linalg.cholesky(ONE_WAY.sigma).T


def _rejections(fit: varma.Fit) -> dict[str, float]:
    return {
        "portmanteau": fit.portmanteau().pvalue < 0.05,
        "granger": fit.granger_test("y2").pvalue < 0.05,
    }


def echelon() -> None:
    """1,000 draws of 500 rows of the echelon (2, 1) model ONE_WAY."""
    fit, hrk = (partial(estimator, kronecker=(2, 1)) for estimator in (varma.fit, varma.hrk))
    designs = {
        "exact ML, Hessian": (fit, None),
        "HRK": (hrk, None),
        "exact ML, Hessian, GARCH noise": (fit, garch),
        "exact ML, robust, GARCH noise": (partial(fit, cov="robust"), garch),
    }
    columns = "coefficients and means", "lowest", "chol", "all", "portmanteau", "Granger", "failed"
    header(
        "A bivariate echelon model: coverage, and rejections of true nulls", "Estimator", *columns
    )
    for name, (estimator, noise) in designs.items():
        study = varma.monte_carlo(
            ONE_WAY, estimator, 500, 1000, 0, noise=noise, statistics=_rejections
        )
        coverage = study.table["coverage"]
        chol = coverage.index.str.startswith("chol")
        shares = (
            coverage[~chol].mean(),
            coverage[~chol].min(),
            coverage[chol].mean(),
            coverage.mean(),
        )
        row(name, *(f"{x:.3f}" for x in (*shares, *study.statistics.mean())), len(study.failures))


def _chosen(model: varma.Model, rng: np.random.Generator) -> tuple[int, ...]:
    return varma.select_kronecker(model.simulate(500, rng)).best


def kronecker() -> None:
    """200 draws of 500 rows of each design."""
    header("select_kronecker", "True indices", "found")
    for indices, model in KRONECKER_DESIGNS.items():
        found = parallel.run(
            partial(_chosen, model), parallel.generators(0, 200), "Selection", None, True
        )
        row(indices, f"{list(found.results.values()).count(indices) / 200:.3f}")


def _bands_cover(model: varma.Model, rng: np.random.Generator) -> list[float]:
    fit = varma.fit(model.simulate(300, rng), order=(1, 1))
    truth = model.irf(8, "cholesky")
    bands = partial(fit.irf, 8, rng=rng.integers(2**32), alpha=0.1, draws=99)
    kinds = (
        bands(bands="bootstrap"),
        bands(bands="bootstrap", bias_correct=False),
        bands(bands="delta"),
    )
    # The response that the ordering fixes at zero is left out.
    return [((b.lower[:] <= truth) & (truth <= b.upper[:]))[truth != 0].mean() for b in kinds]


def _levels_cover(model: varma.Model, rng: np.random.Generator) -> np.ndarray:
    levels = np.exp(model.simulate(309, rng).cumsum(axis=0) / 100)
    fit = varma.fit(levels[:301], order=(1, 1), transform="log-diff")
    future = levels[301:]
    both = (
        fit.forecast(8, levels=True, parameter_uncertainty=added).conf_int()
        for added in (False, True)
    )
    return np.array(
        [((b["lower"] <= future) & (future <= b["upper"])).mean(axis=None) for b in both]
    )


def bands() -> None:
    """Two bivariate VARMA(1,1) models with 300 rows, over steps up to 8."""
    studies = {
        "90% bands of responses": (
            _bands_cover,
            400,
            ["bootstrap", "without bias correction", "delta"],
        ),
        "95% intervals of levels": (_levels_cover, 1000, ["plain", "with parameter uncertainty"]),
    }
    for title, (task, count, columns) in studies.items():
        header(title, "Design", "samples", *columns)
        for name, model in {"(1, 1)": KRONECKER_DESIGNS[1, 1], "persistent": PERSISTENT}.items():
            found = parallel.run(
                partial(task, model), parallel.generators(0, count), name, None, True
            )
            coverage = np.mean(list(found.results.values()), axis=0)
            row(name, len(found.results), *(f"{share:.3f}" for share in coverage))


if __name__ == "__main__":
    import joblib

    warnings.simplefilter("ignore", varma.VarmaWarning)
    with joblib.parallel_config(backend="loky", n_jobs=-1):
        command(
            "python -m benchmarks.studies",
            __doc__,
            (
                simulated,
                degrees,
                intervals,
                likelihood_ratios,
                one_series,
                echelon,
                kronecker,
                bands,
                calibration,
                identification.root_placing,
                identification.coverage_by_data,
                identification.weak_instruments,
                cointegration,
            ),
            (real_size,),
            (real_systems, nowcasts, contest, chains),
            on_vintages=(real_time,),
        )
