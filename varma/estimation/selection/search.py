"""Choose among templates: screen them by regressions, then fit the best by exact likelihood."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from varma import _checks as check
from varma._errors import DataError, VarmaError, quiet
from varma._progress import progress
from varma._running import estimating
from varma._types import Array, Mask
from varma.data.dataset import Dataset
from varma.data.sample import counted_rows
from varma.estimation.criteria import criterion
from varma.estimation.estimate import Estimate
from varma.estimation.estimators import ESTIMATORS
from varma.estimation.likelihood.ml import estimate_ml, rough_maximum
from varma.estimation.selection.screen import Key, Screen
from varma.models import echelon
from varma.models.parametrisation import forms
from varma.models.parametrisation.affine import Parametrisation
from varma.models.parts.observation import Observation
from varma.models.parts.specification import Specification

# More sets of Kronecker indices than this are searched row by row.
_MOST_ENUMERATED = 700
# HRK and the first plain starts. A wider search would reward the spurious narrow maxima that
# superfluous poles and zeros can reach.
_STARTS, _MAXITER = 4, 600


@dataclass
class Candidate:
    """One structure, and how far it got."""

    n_params: int
    screen: float = np.nan  # the criterion by the regressions, on their common rows
    estimate: Estimate | None = None
    failure: str = ""
    score: float = np.inf  # the criterion by the exact likelihood


def winner(candidates: dict[Key, Candidate]) -> tuple[Key, Estimate]:
    """The best that was fitted."""
    key = min(candidates, key=lambda key: candidates[key].score)
    if (estimate := candidates[key].estimate) is None:
        raise _none_fitted(candidates)
    return key, estimate


def _none_fitted(candidates: dict[Key, Candidate]) -> DataError:
    reason = next(one.failure for one in candidates.values() if one.failure)
    return DataError(f"No candidate could be fitted. {reason}")


def _rough(dataset: Dataset) -> Array:
    observation, y = Observation.of(dataset)
    return observation.approximate(y)


def _largest_order(dataset: Dataset, wanted: int, sides: int) -> int:
    """The order, up to `wanted`, at which `sides` polynomials leave 2 rows for each regressor."""
    y = dataset.sample.values
    rows, m = int((~np.isnan(y)).sum(axis=0).min()), y.shape[1]
    order = max(0, min(wanted, (rows * 3 // 4 - dataset.x.shape[1] - m) // (2 * sides * m + 1)))
    check.few_states(sides * m * order)
    return order


@estimating()
def search_orders(
    dataset: Dataset, p_max: int, q_max: int, ic: str, finalists: int
) -> dict[Key, Candidate]:
    """All (p, q) up to the limits, which a short sample lowers."""
    m, total = len(dataset.sample.names), _largest_order(dataset, p_max + q_max, 1)
    q_max = min(q_max, max(total // 2, total - p_max))
    p_max = min(p_max, total - q_max)
    screen = Screen(_rough(dataset), dataset.x, p_max, q_max, ic)

    def patterns(keys: list[Key]) -> Mask:
        p, q = np.array(keys).T[..., None, None, None]
        lags = np.arange(max(p_max, q_max) + 1)[:, None, None]
        ar_side, ma_side = (lags > 0) & (lags <= p), lags[1:] <= q
        return screen.pattern(ar_side[:, : p_max + 1], ma_side[:, :q_max])

    contest = _Contest(
        dataset, screen, patterns, lambda key: forms.unrestricted(m, *key), (p_max, q_max), ic
    )
    contest.screen_all(itertools.product(range(p_max + 1), range(q_max + 1)))
    contest.decide(finalists, contest.fit)
    return contest.candidates


@estimating()
def search_kronecker(
    dataset: Dataset, index_max: int, ic: str, finalists: int
) -> dict[Key, Candidate]:
    """Fit the sets of indices that the screen favours."""
    contest = _kronecker_contest(dataset, index_max, ic)
    contest.decide(finalists, contest.fit)
    return contest.candidates


@estimating()
def quick_kronecker(dataset: Dataset) -> Key:
    """The winner alone of `search_kronecker` with its usual settings, so the losers run briefly."""
    contest = _kronecker_contest(dataset, 4, "bic")
    scores = contest.decide(5, contest.glance)
    if contest.lead == np.inf:
        raise _none_fitted(contest.candidates)
    return min(scores, key=scores.__getitem__)


def _kronecker_contest(dataset: Dataset, index_max: int, ic: str) -> "_Contest":
    """Screen all sets of indices up to the limit, or the surroundings of the row-wise choice."""
    m, index_max = len(dataset.sample.names), _largest_order(dataset, index_max, 2)
    screen = Screen(_rough(dataset), dataset.x, index_max, index_max, ic)

    def patterns(keys: list[Key]) -> Mask:
        return screen.pattern(*echelon.free_entries(np.array(keys)))

    contest = _Contest(dataset, screen, patterns, forms.echelon, (index_max,) * m, ic)
    if (index_max + 1) ** m <= _MOST_ENUMERATED:
        contest.screen_all(itertools.product(range(index_max + 1), repeat=m))
    else:
        contest.screen_all([screen.row_wise(), (0,) * m, (1,) * m])
        leader = None
        while leader != contest.ranking()[0]:
            leader = contest.ranking()[0]
            contest.screen_all(contest.neighbours(leader))
    return contest


@dataclass
class _Contest:
    dataset: Dataset
    screen: Screen
    patterns: Callable[[list[Key]], Mask]
    form: Callable[[Key], Parametrisation]
    limits: Key
    ic: str

    def __post_init__(self) -> None:
        self.candidates = dict[Key, Candidate]()
        self.lead = np.inf  # the best criterion that a glance has found
        self.y = Observation.of(self.dataset)[1]
        self.rows = (~np.isnan(self.y)).sum(axis=0).min()

    def screen_all(self, keys: Iterable[Key]) -> None:
        if not (new := [key for key in dict.fromkeys(keys) if key not in self.candidates]):
            return
        m, k = self.screen.m, self.dataset.x.shape[1]
        free, others = self.patterns(new), m * (m + 1) // 2 + m * k
        scores = self.screen.scores(free) + self.screen.penalty * others
        sizes = free.sum(axis=(1, 2)) + others
        for key, size, score in zip(new, sizes.tolist(), scores.tolist(), strict=True):
            failure = "The regressions' residuals are collinear." if math.isnan(score) else ""
            self.candidates[key] = Candidate(size, score, None, failure)

    def ranking(self) -> list[Key]:
        keys = list(self.candidates)
        screens = [one.screen for one in self.candidates.values()]
        return [keys[i] for i in np.argsort(screens, kind="stable")]  # NaN comes last

    def neighbours(self, key: Key) -> Iterator[Key]:
        for i, step in itertools.product(range(len(key)), (-1, 1)):
            if 0 <= key[i] + step <= self.limits[i]:
                yield (*key[:i], key[i] + step, *key[i + 1 :])

    def decide(self, finalists: int, score: Callable[[Key], float]) -> dict[Key, float]:
        """Score the finalists, and then the winner's neighbours, since the screen is only rough."""
        waiting = self.ranking()[:finalists]
        scores = dict[Key, float]()
        with progress("Choosing the model", None, " fits") as bar:
            while waiting:
                self.screen_all(waiting)
                for key in waiting:
                    scores[key] = score(key)
                    bar.advance(1)
                best = min(scores, key=scores.__getitem__)
                around = [key for key in self.neighbours(best) if key not in scores]
                self.screen_all(around)
                around.sort(key=lambda key: self.candidates[key].screen)
                waiting = around[: max(finalists, 2)]
        return scores

    def fit(self, key: Key) -> float:
        """The criterion at a verified maximum."""
        candidate = self.candidates[key]
        with self._trying(key):
            spec = self._specification(key)
            found = estimate_ml(spec, self.y, self.dataset.x, _STARTS, maxiter=_MAXITER)
            candidate.estimate, candidate.score = found, self._criterion(spec, found.loglik)
        return candidate.score

    def glance(self, key: Key) -> float:
        """The criterion near a maximum, or wherever it is clear that another candidate wins."""
        with self._trying(key):
            spec = self._specification(key)
            to_beat = (self._criterion(spec, 0) - self.lead) / 2
            loglik = rough_maximum(spec, self.y, self.dataset.x, _STARTS, _MAXITER, to_beat)
            self.lead = min(self.lead, score := self._criterion(spec, loglik))
            return score
        return np.inf

    @contextmanager
    def _trying(self, key: Key) -> Iterator[None]:
        try:
            with quiet():
                yield
        except VarmaError as error:
            self.candidates[key].failure = str(error)

    def _specification(self, key: Key) -> Specification:
        spec = Specification.of(self.form(key), self.dataset)
        if self.rows < (needed := ESTIMATORS["exact"].rows_needed(spec)):
            raise DataError(f"It needs at least {needed} observations.")
        return spec

    def _criterion(self, spec: Specification, loglik: float) -> float:
        rows = int(counted_rows(self.y, spec.presample.skip).sum())
        return criterion(self.ic, loglik, spec.size, rows)
