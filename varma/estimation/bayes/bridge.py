"""The Bayesian VARMA for mixed frequencies, estimated in two steps.

The high-frequency series w are estimated first, on their own. Then each aggregate, such as a
quarterly series among monthly ones, gets a bridge equation: its unobserved high-frequency values
are a regression b(L)' w_t + e_t, whose error is independent of w.

The parts are joined into one VARMA. Its innovations are I + N times those of the parts, where N has
each aggregate's contemporaneous coefficients b_0' in that aggregate's row.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from varma._linalg import symmetric
from varma._parallel import estimating
from varma._types import Array, Indices
from varma.data.dataset import Dataset
from varma.estimation.bayes.bridge_equation import BridgeEquation
from varma.estimation.bayes.equations import estimate_equations
from varma.estimation.bayes.posterior import EquationsSource
from varma.estimation.estimate import Estimate
from varma.estimation.regression.long_var import filled_by_var
from varma.model import echelon
from varma.model.observation import Observation
from varma.model.specification import Specification

# Above this many parameters, a judgement of cost, standard errors are simulated instead of taken
# from the whole covariance matrix. 1000 draws give them to about 2%.
_MAX_PARAMS_FOR_EXACT_STDERR, _BRIDGE_STDERR_DRAWS = 2500, 1000
_BRIDGE_BATCH = 100  # models joined at once, to limit memory


class BridgeSystem:
    """The estimate of the high-frequency series, and a bridge equation for each aggregate.

    The constructor estimates them. `params` has the parameters of all these parts, in that order.
    """

    def __init__(self, spec: Specification, dataset: Dataset, options: dict[str, Any]) -> None:
        self.spec, spans, y = spec, np.array(dataset.spans), Observation.of(dataset)[1]
        self.high_series, self.aggregates = np.flatnonzero(spans == 1), np.flatnonzero(spans > 1)
        form = echelon.diagonal_ma(len(self.high_series), spec.form.p, int(options["ma"]))
        high_spec = replace(
            self._spec_of(self.high_series), form=form, noise=spec.noise.without_aggregates()
        )
        high_options = {
            name: np.array(options[name])[self.high_series]
            for name in ("first_lag", "differences", "logged", "steady_state")
        }
        self.high_estimate = estimate_equations(
            high_spec, dataset.sample.values[:, self.high_series], dataset.x, options | high_options
        )
        w = high_spec.observation.approximate(y[:, self.high_series])
        w = filled_by_var(w - np.nanmean(w, axis=0)) + np.nanmean(w, axis=0)
        self.equations = [
            BridgeEquation(
                self._spec_of(np.array([i])),
                y[:, [i]],
                dataset.x,
                w,
                spans[i],
                options["differences"][i] > 0,
            )
            for i in self.aggregates.tolist()
        ]
        self.params = np.concatenate(
            [self.high_estimate.params, *(equation.mean for equation in self.equations)]
        )

    def _spec_of(self, series: Indices) -> Specification:
        """Return the specification with the regressors and observations of these series only."""
        spec = self.spec
        regression = replace(spec.regression, pattern=spec.regression.pattern[series])
        return replace(spec, regression=regression, observation=spec.observation.of_series(series))

    def joined(self, values: Array) -> tuple[Array, Array]:
        """Join the parts into one VARMA, for each of n rows of `values` laid out as `params`.

        Return its parameters theta (n, ...) and the coefficients (n, m, k) of its regressors.
        """
        form, regression, high_spec, high = (
            self.spec.form,
            self.spec.regression,
            self.high_estimate.spec,
            self.high_series,
        )
        sizes = [high_spec.size, *(len(equation.mean) for equation in self.equations)]
        params, *bridge_params = np.split(values, np.cumsum(sizes)[:-1], axis=1)
        model, stacks = high_spec.form.reduced(params), np.zeros((len(values), *form.offset.shape))
        mixing, ar, ma, sigma = form.split(stacks)
        mixing += np.eye(form.m)
        ar[..., high[:, None], high], sigma[..., high[:, None], high] = model.ar, model.sigma
        ma[:, : high_spec.form.q, high[:, None], high] = model.ma
        coefs, k = np.zeros((len(values), *regression.pattern.shape)), len(regression.shift)
        coefs[:, high] = high_spec.coefs(params)
        for i, equation, equation_params in zip(
            self.aggregates, self.equations, bridge_params, strict=True
        ):
            terms, loadings, ar[:, 0, i, i], ma[:, 0, i, i], scale = equation.coefficients(
                equation_params
            )
            mixing[:, i, high], sigma[:, i, i], coefs[:, i] = loadings[:, 0], scale**2, terms
            # The aggregate's equation has (1 - ar L) b(L) on the high-frequency series, and its
            # mean gains b(L) times their deterministic terms.
            for lag, b in enumerate(loadings.swapaxes(0, 1)):
                if lag:
                    ar[:, lag - 1, i, high] += b
                if lag < form.p:
                    ar[:, lag, i, high] -= ar[:, 0, i, i, None] * b
                earlier = coefs[:, high, :k] @ np.linalg.matrix_power(regression.shift, lag)
                coefs[:, i, :k] += np.einsum("nj,njk->nk", b, earlier)
        # Solve out the contemporaneous terms, with mixing = I + N.
        coefs[..., k:] = mixing @ coefs[..., k:]
        ar[:] = mixing[:, None] @ ar
        ma[:] = (mixing @ ma[:, 0] @ (2 * np.eye(form.m) - mixing))[:, None]  # (I + N)^-1 = I - N
        sigma[:] = np.linalg.cholesky(mixing @ sigma @ mixing.swapaxes(1, 2))
        mixing[:] = np.eye(form.m)
        return np.hstack(
            [form.coordinates(stacks), params[:, high_spec.of_regression.stop :]]
        ), coefs


@estimating()
def estimate_bridges(spec: Specification, dataset: Dataset, options: dict[str, Any]) -> Estimate:
    """Estimate the mixed-frequency model. The form in `spec` must come from `forms.bridged`."""
    bridges = BridgeSystem(spec, dataset, options)
    high, (theta, coefs) = bridges.high_estimate, bridges.joined(bridges.params[None])
    return replace(
        high,
        spec=replace(
            spec, regression=replace(spec.regression, reported=high.spec.regression.reported)
        ),
        theta=theta[0],
        coefs=coefs[0],
        method="bridge",
        counted=spec.noise.counted(Observation.of(dataset)[1], spec.presample.skip),
        options=options | {"tightness": high.options["tightness"]},
        working=bridges,
    )


class BridgeSource:
    """The posterior covariance, standard errors and draws of a `BridgeSystem`.

    The parts' estimation errors are independent, and the delta method carries them to the first
    `size` entries of the fit's `params`. The class implements the protocols `sandwich.Source` and
    `errors.Sampler`.
    """

    def __init__(self, bridges: BridgeSystem, size: int) -> None:
        high = bridges.high_estimate
        self.bridges, self.size = bridges, size
        self.high_source = EquationsSource(high.working, high.spec.size)
        self.roots = scipy.linalg.block_diag(*(equation.root for equation in bridges.equations))
        regression = replace(bridges.spec.regression, reported=high.spec.regression.reported)
        self.report: Callable[[Array, Array], Array] = replace(
            bridges.spec, regression=regression
        ).report

    def _delta_method(self, errors: Array) -> Array:
        """Map rows of errors in the parts' parameters to errors (n, size) in the fit's.

        It takes central differences at 1e-4 times each row, so the rows should be of the size of
        standard errors.
        """
        batches, bridges = [], self.bridges
        for batch in np.array_split(1e-4 * errors, -(-len(errors) // _BRIDGE_BATCH)):
            above, below = (
                self.report(*bridges.joined(bridges.params + step)) for step in (batch, -batch)
            )
            batches.append((above - below)[:, : self.size] / 2e-4)
        return np.vstack(batches)

    def errors(self, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` differences between the parameters and their estimate: (count, size)."""
        high_errors = self.high_source.errors(count, rng)
        return self._delta_method(
            np.hstack(
                [high_errors, rng.standard_normal((count, self.roots.shape[1])) @ self.roots.T]
            )
        )

    @cached_property
    def _cov(self) -> Array:
        cov = scipy.linalg.block_diag(
            self.high_source.covariance("hessian", 0), self.roots @ self.roots.T
        )
        stderr = np.sqrt(cov.diagonal())
        jacobian = self._delta_method(np.diag(stderr)) / np.where(stderr > 0, stderr, 1)[:, None]
        return symmetric(jacobian.T @ cov @ jacobian)

    def covariance(self, kind: str, lags: int) -> Array:
        """Return the posterior covariance (size, size). `kind` and `lags` have no effect."""
        return self._cov

    @cached_property
    def stderr(self) -> Array:
        """The posterior standard deviations: exact, or simulated for many parameters."""
        if self.size <= _MAX_PARAMS_FOR_EXACT_STDERR:
            return np.sqrt(np.maximum(self._cov.diagonal(), 0))
        rng = np.random.default_rng(0)
        squares = [
            (self.errors(_BRIDGE_BATCH, rng) ** 2).mean(axis=0)
            for _ in range(_BRIDGE_STDERR_DRAWS // _BRIDGE_BATCH)
        ]
        return np.sqrt(np.mean(squares, axis=0))
