"""A VARMA of mixed frequencies, in two steps: the fine series by their prior, then bridges.

Each aggregate's unseen fine values are a regression b(L)' w + e on the fine series, whose error is
independent of them. With L = I + (b_0'), the shocks of all series are L times the parts' shocks.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from varma._running import estimating
from varma._types import Array, Indices
from varma.data.dataset import Dataset
from varma.estimation.bayes.bridge_equation import BridgeEquation
from varma.estimation.bayes.equations import estimate_equations
from varma.estimation.bayes.posterior import EquationsSource
from varma.estimation.estimate import Estimate
from varma.estimation.regression.long_var import filled
from varma.models.linalg import symmetric
from varma.models.parametrisation import forms
from varma.models.parts.observation import Observation
from varma.models.parts.specification import Specification

# With more parameters, the standard errors are those of so many draws.
_MOST_EXACT, _DRAWS, _BATCH = 2500, 1000, 100


class Bridges:
    """The estimate of the fine series, and an equation for each aggregate."""

    def __init__(self, spec: Specification, dataset: Dataset, options: dict[str, Any]) -> None:
        self.spec, spans, y = spec, np.array(dataset.spans), Observation.of(dataset)[1]
        self.fine, self.coarse = np.flatnonzero(spans == 1), np.flatnonzero(spans > 1)
        form = forms.diagonal_ma(len(self.fine), spec.form.p, int(options["ma"]))
        of_fine = replace(self._of(self.fine), form=form, noise=spec.noise.without_aggregates())
        own = {
            name: np.array(options[name])[self.fine]
            for name in ("first_lag", "differences", "logged", "steady_state")
        }
        self.first = estimate_equations(
            of_fine, dataset.sample.values[:, self.fine], dataset.x, options | own
        )
        w = of_fine.observation.approximate(y[:, self.fine])
        w = filled(w - np.nanmean(w, axis=0)) + np.nanmean(w, axis=0)
        self.equations = [
            BridgeEquation(
                self._of(np.array([i])),
                y[:, [i]],
                dataset.x,
                w,
                spans[i],
                options["differences"][i] > 0,
            )
            for i in self.coarse.tolist()
        ]
        self.centre = np.concatenate([self.first.params, *(one.mean for one in self.equations)])

    def _of(self, series: Indices) -> Specification:
        spec = self.spec
        regression = replace(spec.regression, pattern=spec.regression.pattern[series])
        return replace(spec, regression=regression, observation=spec.observation.of_series(series))

    def joined(self, values: Array) -> tuple[Array, Array]:
        """The whole model's theta and coefs, for each row of the parts' numbers."""
        form, regression, first, fine = (
            self.spec.form,
            self.spec.regression,
            self.first.spec,
            self.fine,
        )
        sizes = [first.size, *(len(one.mean) for one in self.equations)]
        params, *others = np.split(values, np.cumsum(sizes)[:-1], axis=1)
        model, stacks = first.form.reduced(params), np.zeros((len(values), *form.offset.shape))
        mixing, ar, ma, sigma = form.split(stacks)
        mixing += np.eye(form.m)
        ar[..., fine[:, None], fine], sigma[..., fine[:, None], fine] = model.ar, model.sigma
        ma[:, : first.form.q, fine[:, None], fine] = model.ma
        coefs, k = np.zeros((len(values), *regression.pattern.shape)), len(regression.shift)
        coefs[:, fine] = first.coefs(params)
        for i, equation, numbers in zip(self.coarse, self.equations, others, strict=True):
            terms, slopes, ar[:, 0, i, i], ma[:, 0, i, i], scale = equation.bridge(numbers)
            mixing[:, i, fine], sigma[:, i, i], coefs[:, i] = slopes[:, 0], scale**2, terms
            # (1 - ar L) b(L), and the part of the mean that comes through b(L)
            for lag, b in enumerate(slopes.swapaxes(0, 1)):
                if lag:
                    ar[:, lag - 1, i, fine] += b
                if lag < form.p:
                    ar[:, lag, i, fine] -= ar[:, 0, i, i, None] * b
                earlier = coefs[:, fine, :k] @ np.linalg.matrix_power(regression.shift, lag)
                coefs[:, i, :k] += np.einsum("nj,njk->nk", b, earlier)
        coefs[..., k:] = mixing @ coefs[..., k:]
        ar[:] = mixing[:, None] @ ar
        ma[:] = (mixing @ ma[:, 0] @ (2 * np.eye(form.m) - mixing))[:, None]  # (I + N)^-1 = I - N
        sigma[:] = np.linalg.cholesky(mixing @ sigma @ mixing.swapaxes(1, 2))
        mixing[:] = np.eye(form.m)
        return np.hstack([form.coordinates(stacks), params[:, first.of_regression.stop :]]), coefs


@estimating()
def estimate_bridges(spec: Specification, dataset: Dataset, options: dict[str, Any]) -> Estimate:
    """For a `forms.bridged`."""
    bridges = Bridges(spec, dataset, options)
    first, (theta, coefs) = bridges.first, bridges.joined(bridges.centre[None])
    return replace(
        first,
        spec=replace(
            spec, regression=replace(spec.regression, reported=first.spec.regression.reported)
        ),
        theta=theta[0],
        coefs=coefs[0],
        method="bridge",
        counted=spec.noise.counted(Observation.of(dataset)[1], spec.presample.skip),
        options=options | {"tightness": first.options["tightness"]},
        working=bridges,
    )


class BridgeSource:
    """As `EquationsSource`. The parts' errors are independent, and the delta method joins them."""

    def __init__(self, bridges: Bridges, size: int) -> None:
        first = bridges.first
        self.bridges, self.size = bridges, size
        self.first = EquationsSource(first.working, first.spec.size)
        self.roots = scipy.linalg.block_diag(*(one.root for one in bridges.equations))
        regression = replace(bridges.spec.regression, reported=first.spec.regression.reported)
        self.report: Callable[[Array, Array], Array] = replace(
            bridges.spec, regression=regression
        ).report

    def _joined(self, errors: Array) -> Array:
        """Those of params, from rows of the parts' errors, each of the size of a standard one."""
        found, bridges = [], self.bridges
        for part in np.array_split(1e-4 * errors, -(-len(errors) // _BATCH)):
            high, low = (
                self.report(*bridges.joined(bridges.centre + step)) for step in (part, -part)
            )
            found.append((high - low)[:, : self.size] / 2e-4)
        return np.vstack(found)

    def errors(self, count: int, rng: np.random.Generator) -> Array:
        """(count, params)."""
        of_fine = self.first.errors(count, rng)
        return self._joined(
            np.hstack([of_fine, rng.standard_normal((count, self.roots.shape[1])) @ self.roots.T])
        )

    @cached_property
    def _cov(self) -> Array:
        cov = scipy.linalg.block_diag(
            self.first.covariance("hessian", 0), self.roots @ self.roots.T
        )
        stderr = np.sqrt(cov.diagonal())
        slopes = self._joined(np.diag(stderr)) / np.where(stderr > 0, stderr, 1)[:, None]
        return symmetric(slopes.T @ cov @ slopes)

    def covariance(self, kind: str, lags: int) -> Array:
        """See `sandwich.Source`."""
        return self._cov

    @cached_property
    def stderr(self) -> Array:
        """The roots of the covariance's diagonal."""
        if self.size <= _MOST_EXACT:
            return np.sqrt(np.maximum(self._cov.diagonal(), 0))
        rng = np.random.default_rng(0)
        squares = [(self.errors(_BATCH, rng) ** 2).mean(axis=0) for _ in range(_DRAWS // _BATCH)]
        return np.sqrt(np.mean(squares, axis=0))
