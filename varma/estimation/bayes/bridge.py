"""A VARMA of mixed frequencies, in two steps: the fine series by their prior, then bridges.

Each aggregate's unseen fine values are a regression on the fine series of the same date,
w_i = b_i' w + z_i, whose error is independent of them. It is an MA(1) for differences, whose level
then is a random walk with noise, and otherwise an AR(1) (Chow and Lin). With L = I + (b_i'), the
model of all series is L times the independent models times L^-1.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from varma._running import estimating
from varma._types import Array, Indices
from varma.data.sample import counted_rows
from varma.estimation import notes
from varma.estimation.bayes.equations import estimate_equations
from varma.estimation.bayes.posterior import EquationsSource
from varma.estimation.covariance.sandwich import Source, differences
from varma.estimation.estimate import Estimate, Note
from varma.estimation.likelihood.ml import estimate_ml, likelihood_source
from varma.estimation.regression.long_var import filled
from varma.models.linalg import lower_root, square_root
from varma.models.parametrisation import forms
from varma.models.parts.noise.student import CopulaT, complete_rows
from varma.models.parts.presample import Presample
from varma.models.parts.specification import Specification
from varma.models.reduced import Blocks

# The values of an aggregate for each regressor. More fine series give way to principal components.
_PER_REGRESSOR = 15


class Bridges:
    """The estimates of the parts: first that of the fine series, then one for each aggregate."""

    def __init__(self, spec: Specification, y: Array, x: Array, options: dict[str, Any]) -> None:
        self.spec, self.y, self.x = spec, y, x
        spans, self.changes = np.array(options["spans"]), np.array(options["differences"])
        self.fine, self.coarse = np.flatnonzero(spans == 1), np.flatnonzero(spans > 1)
        form = forms.diagonal_ma(len(self.fine), spec.form.p, int(options["ma"]))
        of_fine = replace(self._of(self.fine), form=form)
        own = {"first_lag": options["first_lag"][self.fine], "differences": self.changes[self.fine]}
        self.parts = [estimate_equations(of_fine, y[:, self.fine], x, options | own)]
        self.data = [(y[:, self.fine], x)]
        w = of_fine.observation.approximate(y[:, self.fine])
        self.w = filled(w - np.nanmean(w, axis=0)) + np.nanmean(w, axis=0)
        self.weights = [self._components(i, spans[i]) for i in self.coarse.tolist()]
        for i, weights in zip(self.coarse.tolist(), self.weights, strict=True):
            self._bridge(i, self.w @ weights)

    def _of(self, series: Indices) -> Specification:
        spec = self.spec
        regression = replace(spec.regression, pattern=spec.regression.pattern[series])
        return replace(spec, regression=regression, observation=spec.observation.of_series(series))

    def _components(self, i: int, span: int) -> Array:
        """The weights of the leading principal components of the fine series' moving sums."""
        sums = np.cumsum(self.w - self.w.mean(axis=0), axis=0)
        sums = sums[span:] - sums[:-span]
        scale = sums.std(axis=0)
        values, vectors = np.linalg.eigh((sums / scale).T @ (sums / scale))
        count = max(1, int((~np.isnan(self.y[:, i])).sum()) // _PER_REGRESSOR)
        return vectors[:, values > 1e-8 * values[-1]][:, -count:] / scale[:, None]

    def _bridge(self, i: int, factors: Array) -> None:
        own, k = self._of(np.array([i])), self.spec.regression.k
        x = np.hstack([self.x[:, :k], factors, self.x[:, k:]])
        regression = replace(own.regression, pattern=np.full((1, x.shape[1]), np.nan))
        order = (0, 1) if self.changes[i] else (1, 0)
        spec = Specification(
            forms.unrestricted(1, *order), regression, Presample(), own.observation
        )
        self.data.append((self.y[:, [i]], x))
        self.parts.append(estimate_ml(spec, *self.data[-1], starts=3))

    def joined(self, params: list[Array]) -> tuple[Array, Array]:
        """The whole model's theta and coefs, from the params of the parts."""
        form, k = self.spec.form, self.spec.regression.k
        mixing, lags = np.eye(form.m), np.zeros((form.p + 1, form.m, form.m))
        sigma, coefs = np.zeros((form.m, form.m)), np.zeros(self.spec.regression.pattern.shape)
        places = self.fine, *self.coarse[:, None]
        for part, values, series, weights in zip(
            self.parts, params, places, (None, *self.weights), strict=True
        ):
            model, terms = part.spec.form.reduced(values), part.spec.coefs(values)
            rows = series[:, None]
            lags[: len(model.ar), rows, series] = model.ar
            lags[form.p : form.p + len(model.ma), rows, series] = model.ma
            sigma[rows, series] = model.sigma
            if weights is not None:
                of_factors = np.arange(k, k + weights.shape[1])
                mixing[series, self.fine] = weights @ terms[0, of_factors]
                terms = np.delete(terms, of_factors, axis=1)
            coefs[series] = terms
        lags = mixing @ lags @ (2 * np.eye(form.m) - mixing)  # (I + N)^-1 = I - N, as N N = 0
        whole = Blocks(np.eye(form.m), lags[:-1], lags[-1:], lower_root(mixing @ sigma @ mixing.T))
        return form.coordinates(whole.stack()), mixing @ coefs


@estimating()
def estimate_bridges(spec: Specification, y: Array, x: Array, options: dict[str, Any]) -> Estimate:
    """For a `forms.bridged`. Under t shocks, an aggregate has the fine series' mean tails."""
    bridges = Bridges(spec, y, x, options)
    first = bridges.parts[0]
    theta, coefs = bridges.joined([part.params for part in bridges.parts])
    regression = replace(spec.regression, reported=first.spec.regression.reported)
    noise, counted = first.spec.noise, counted_rows(y, spec.presample.skip)
    if isinstance(noise, CopulaT) and noise.values is not None:
        chosen = np.tile(noise.values.mean(axis=1, keepdims=True), spec.form.m)
        chosen[:, bridges.fine] = noise.values
        noise, counted = replace(noise, values=chosen), complete_rows(y, spec.presample.skip)
    return Estimate(
        replace(spec, regression=regression, noise=noise),
        theta,
        coefs,
        "bridge",
        np.nan,
        counted,
        all(part.converged for part in bridges.parts),
        notes=first.notes + tuple(_unfinished(bridges.parts[1:])),
        options=options,
    )


def _unfinished(parts: list[Estimate]) -> Iterator[Note]:
    is_done = all(part.converged for part in parts)
    return notes.unfinished(is_done, False, 0, "Give an order, for a joint estimate.")


class BridgeSource:
    """See `sandwich.Source`. The parts' errors are independent, and the delta method joins them."""

    def __init__(self, estimate: Estimate, y: Array, x: Array) -> None:
        self.estimate = estimate
        self.bridges = bridges = Bridges(estimate.spec, y, x, estimate.options)
        sources: list[Source] = [EquationsSource(bridges.parts[0], *bridges.data[0])]
        for part, data in zip(bridges.parts[1:], bridges.data[1:], strict=True):
            sources.append(likelihood_source(part, *data))
        # An MA root on the unit circle has no standard error, and counts as known.
        self.roots = [square_root(np.nan_to_num(one.covariance("hessian", 0))) for one in sources]

    @cached_property
    def _slopes(self) -> Array:
        centres = [part.params for part in self.bridges.parts]
        ends = np.cumsum([len(one) for one in centres])[:-1]

        def whole(values: Array) -> Array:
            return self.estimate.spec.report(*self.bridges.joined(np.split(values, ends)))

        return differences(whole, np.concatenate(centres), scipy.linalg.block_diag(*self.roots))

    def covariance(self, kind: str, lags: int) -> Array:
        """See `sandwich.Source`."""
        return self._slopes @ self._slopes.T

    @property
    def stderr(self) -> Array:
        """The roots of the covariance's diagonal."""
        return np.sqrt((self._slopes**2).sum(axis=1))

    def errors(self, count: int, rng: np.random.Generator) -> Array:
        """(count, params)."""
        normal = rng.standard_normal((count, self._slopes.shape[1]))
        return normal @ self._slopes.T
