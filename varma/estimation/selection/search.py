"""Choose among templates: screen them by regressions, then fit the best by exact likelihood."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from varma import _checks as check
from varma._errors import DataError, VarmaError, quiet
from varma._progress import progress
from varma._running import estimating
from varma._types import Array
from varma.data.dataset import Dataset
from varma.estimation.criteria import criterion
from varma.estimation.estimate import Estimate
from varma.estimation.likelihood.ml import estimate_ml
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
_STARTS = 4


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
        reason = next(one.failure for one in candidates.values() if one.failure)
        raise DataError(f"No candidate could be fitted. {reason}")
    return key, estimate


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

    def pattern(key: Key) -> np.ndarray:
        ar_side = np.ones((key[0] + 1, m, m), dtype=bool)
        ar_side[0] = False
        return screen.pattern(ar_side, np.ones((key[1], m, m), dtype=bool))

    contest = _Contest(
        dataset, screen, pattern, lambda key: forms.unrestricted(m, *key), (p_max, q_max), ic
    )
    contest.screen_all(itertools.product(range(p_max + 1), range(q_max + 1)))
    return contest.decide(finalists)


@estimating()
def search_kronecker(
    dataset: Dataset, index_max: int = 4, ic: str = "bic", finalists: int = 5
) -> dict[Key, Candidate]:
    """All sets of indices up to the limit, or the surroundings of the row-wise choice."""
    m, index_max = len(dataset.sample.names), _largest_order(dataset, index_max, 2)
    screen = Screen(_rough(dataset), dataset.x, index_max, index_max, ic)

    def pattern(key: Key) -> np.ndarray:
        return screen.pattern(*echelon.free_entries(key))

    contest = _Contest(dataset, screen, pattern, forms.echelon, (index_max,) * m, ic)
    if (index_max + 1) ** m <= _MOST_ENUMERATED:
        contest.screen_all(itertools.product(range(index_max + 1), repeat=m))
    else:
        contest.screen_all([screen.row_wise(), (0,) * m, (1,) * m])
        leader = None
        while leader != contest.ranking()[0]:
            leader = contest.ranking()[0]
            contest.screen_all(contest.neighbours(leader))
    return contest.decide(finalists)


@dataclass
class _Contest:
    dataset: Dataset
    screen: Screen
    pattern: Callable[[Key], np.ndarray]
    form: Callable[[Key], Parametrisation]
    limits: Key
    ic: str

    def __post_init__(self) -> None:
        self.candidates = dict[Key, Candidate]()

    def screen_all(self, keys: Iterable[Key]) -> None:
        m, k = self.screen.m, self.dataset.x.shape[1]
        for key in keys:
            if key not in self.candidates:
                free, others = self.pattern(key), m * (m + 1) // 2 + m * k
                score = self.screen.score(free) + self.screen.penalty * others
                failure = "The regressions' residuals are collinear." if np.isnan(score) else ""
                self.candidates[key] = Candidate(int(free.sum()) + others, score, None, failure)

    def ranking(self) -> list[Key]:
        return sorted(
            self.candidates, key=lambda key: np.nan_to_num(self.candidates[key].screen, nan=np.inf)
        )

    def neighbours(self, key: Key) -> Iterator[Key]:
        for i, step in itertools.product(range(len(key)), (-1, 1)):
            if 0 <= key[i] + step <= self.limits[i]:
                yield (*key[:i], key[i] + step, *key[i + 1 :])

    def decide(self, finalists: int) -> dict[Key, Candidate]:
        """Fit the finalists, and then the winner's neighbours, since the screen is only rough."""
        waiting = self.ranking()[:finalists]
        scores = dict[Key, float]()
        with progress("Choosing the model", None, " fits") as bar:
            while waiting:
                self.screen_all(waiting)
                for key in waiting:
                    scores[key] = self._fit(key)
                    bar.advance(1)
                best = min(scores, key=scores.__getitem__)
                around = [key for key in self.neighbours(best) if key not in scores]
                self.screen_all(around)
                around.sort(key=lambda key: self.candidates[key].screen)
                waiting = around[: max(finalists, 2)]
        return self.candidates

    def _fit(self, key: Key) -> float:
        candidate, y = self.candidates[key], Observation.of(self.dataset)[1]
        try:
            spec = Specification.of(self.form(key), self.dataset)
            if (~np.isnan(y)).sum(axis=0).min() < spec.rows_needed:
                raise DataError(f"It needs at least {spec.rows_needed} observations.")
            with quiet():
                found = estimate_ml(spec, y, self.dataset.x, _STARTS, maxiter=600)
            candidate.estimate = found
            candidate.score = criterion(self.ic, found.loglik, spec.size, int(found.counted.sum()))
        except VarmaError as error:
            candidate.failure = str(error)
        return candidate.score
