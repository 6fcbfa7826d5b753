"""The predictions of a sampled fit: the mixture of those at the draws of its chains."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from varma._checks import affordable
from varma._errors import ArgumentError
from varma._progress import progress
from varma._running import one_blas_thread
from varma._types import Array
from varma.analysis.forecast import tabulated
from varma.analysis.forecast.joint import Joint
from varma.analysis.forecast.predictive import PATHS, Predictive
from varma.analysis.forecast.views import View
from varma.records.base import Record
from varma.records.varma import VarmaRecord

# With so many, the error in a mean is under a twentieth of what the parameters add to its spread.
_COMPONENTS = 512


def views(view: View) -> Iterator[View]:
    """The same view at evenly spaced draws."""
    record = view.record
    assert isinstance(record, VarmaRecord)
    assert record.chains
    draws = record.chains.thinned(_COMPONENTS)
    with one_blas_thread, progress("Posterior", len(draws), " draws") as bar:
        for params in draws:
            yield view.on(record.at(params))
            bar.advance(1)


@dataclass(frozen=True, eq=False)
class MixedErrors:
    """Those around a mixture's mean. Its parts may be too large to keep, and are made again."""

    view: View
    part: Callable[[View], Joint]
    mean: Array
    count: int
    is_symmetric: ClassVar[bool] = False

    def batches(
        self, paths: int, rng: np.random.Generator, dtype: type = np.float64
    ) -> Iterator[Array]:
        """Draws (paths, rows, series) in a random order, of which each part has its share."""
        found: Array = np.empty((paths, *self.mean.shape), dtype)
        owners = rng.permutation(np.resize(rng.permutation(self.count), paths))
        for i, view in enumerate(views(self.view)):
            if len(own := np.flatnonzero(owners == i)):
                found[own] = self.part(view).draw(len(own), rng) - self.mean
        yield found


def joint(view: View, part: Callable[[View], Joint]) -> Joint:
    """The mean covariance of the parts, plus the covariance of their means."""
    means, cov = [], np.zeros(1)
    for one in map(part, views(view)):
        means.append(one.mean)
        cov = cov + one.cov
    gaps = np.array(means) - means[0]  # which leaves what all parts know as it is
    mean, gaps = means[0] + gaps.mean(axis=0), np.nan_to_num(gaps - gaps.mean(axis=0))
    cov = (cov + np.tensordot(gaps, gaps, axes=(0, 0))) / len(means)
    return Joint(mean, cov, MixedErrors(view, part, mean, len(means)))


def marginals(view: View, part: Callable[[View], Predictive]) -> Predictive | tabulated.Tabulated:
    """Each value on its own. Without chains, that is the one part."""
    if not view.record.chains:
        return part(view)
    parts = list(map(part, views(view)))
    return tabulated.Tabulated(partial(_moments, parts), partial(_table, parts))


def _moments(parts: list[Predictive]) -> Array:
    """As for a `Joint`, the law of a log counts as normal for them."""
    first = parts[0]
    gaps = np.array([one.centre - first.centre for one in parts])
    variance = np.mean([one.spread**2 for one in parts], axis=0) + gaps.var(axis=0)
    whole = Predictive.of(first.centre + gaps.mean(axis=0), variance, first.logs)
    return np.array([whole.mean, whole.stderr])


def _table(parts: list[Predictive]) -> Array:
    first, rng, each = parts[0], np.random.default_rng(0), PATHS // len(parts)
    is_open = first.spread > 0
    affordable("These intervals", PATHS * int(is_open.sum()), "Ask for fewer dates.")
    errors: Array = np.empty((is_open.sum(), len(parts), each), np.float32)
    for i, one in enumerate(parts):
        draws = one.centre - first.centre + one.tails.draw(each, one.spread, rng)
        errors[:, i] = draws[:, is_open].T
    table = np.zeros((len(tabulated.SCORES), *is_open.shape))
    table[:, is_open] = tabulated.empirical(errors.reshape(len(errors), len(parts) * each))
    return first.natural(first.centre + table)


def require_no_chains(record: Record, subject: str) -> None:
    """Refuse what holds only for known parameters."""
    if record.chains:
        raise ArgumentError(
            f"{subject} holds the parameters fixed, but a sampled fit's forecasts mix over its "
            "chains. Use the fit before sample(), which is also fit.at(fit.params)."
        )
