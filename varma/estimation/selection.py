"""Choose among templates: screen them by regressions, then fit the best by exact likelihood."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from varma._errors import VarmaError, quiet
from varma._progress import progress
from varma._running import estimating
from varma.estimation.estimate import Data, Estimate
from varma.estimation.ml import estimate_ml, rows_needed
from varma.estimation.screen import Key, Screen, penalty
from varma.models import echelon
from varma.models.template import Template

# More sets of Kronecker indices than this are searched row by row.
_MOST_ENUMERATED = 700
# HRK and the first plain starts. A wider search would reward the spurious narrow peaks that
# superfluous poles and zeros can reach.
_STARTS = 4


@dataclass
class Candidate:
    """One structure, and how far it got."""

    n_params: int
    screen: float = np.nan  # the criterion by the regressions, on their common rows
    estimate: Estimate | None = None
    failure: str = ""


def largest_order(data: Data, wanted: int, sides: int) -> int:
    """The order, up to `wanted`, at which `sides` polynomials leave 2 rows for each regressor."""
    m = data.y.shape[1]
    rows = int((~np.isnan(data.y)).sum(axis=0).min())
    return max(0, min(wanted, (rows * 3 // 4 - data.x.shape[1] - m) // (2 * sides * m + 1)))


@estimating()
def search_orders(
    data: Data, p_max: int, q_max: int, ic: str, finalists: int
) -> dict[Key, Candidate]:
    """All (p, q) up to the limits."""
    m = data.y.shape[1]
    screen = Screen(data, p_max, q_max, ic)

    def pattern(key: Key) -> np.ndarray:
        ar_side = np.ones((key[0] + 1, m, m), dtype=bool)
        ar_side[0] = False
        return screen.pattern(ar_side, np.ones((key[1], m, m), dtype=bool))

    contest = _Contest(data, screen, pattern, lambda key: Template.pq(m, *key), (p_max, q_max), ic)
    contest.screen_all(itertools.product(range(p_max + 1), range(q_max + 1)))
    return contest.decide(finalists)


@estimating()
def search_kronecker(data: Data, index_max: int, ic: str, finalists: int) -> dict[Key, Candidate]:
    """All sets of indices up to the limit, or the surroundings of the row-wise choice."""
    m = data.y.shape[1]
    screen = Screen(data, index_max, index_max, ic)

    def pattern(key: Key) -> np.ndarray:
        return screen.pattern(*echelon.free_entries(key))

    contest = _Contest(data, screen, pattern, Template.echelon, (index_max,) * m, ic)
    if (index_max + 1) ** m <= _MOST_ENUMERATED:
        contest.screen_all(itertools.product(range(index_max + 1), repeat=m))
    else:
        contest.screen_all([screen.row_wise(), (0,) * m, (1,) * m])
        leader = None
        while leader != contest.ranking()[0]:
            leader = contest.ranking()[0]
            contest.screen_all(contest.neighbours(leader))
    return contest.decide(finalists)


class _Contest:
    def __init__(
        self,
        data: Data,
        screen: Screen,
        pattern: Callable[[Key], np.ndarray],
        template: Callable[[Key], Template],
        limits: Key,
        ic: str,
    ) -> None:
        self.data, self.screen, self.pattern, self.template = data, screen, pattern, template
        self.limits = limits
        self.candidates = dict[Key, Candidate]()
        self.penalty = penalty(ic, int((~np.isnan(data.y).all(axis=1)).sum()))

    def screen_all(self, keys: Iterable[Key]) -> None:
        m, k = self.data.y.shape[1], self.data.x.shape[1]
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
        candidate = self.candidates[key]
        try:
            template = self.template(key)
            needed = rows_needed(template, self.data.x.shape[1])
            if (~np.isnan(self.data.y)).sum(axis=0).min() < needed:
                candidate.failure = f"It needs at least {needed} rows."
                return np.inf
            with quiet():
                candidate.estimate = estimate_ml(template, self.data, "exact", _STARTS, maxiter=600)
        except VarmaError as error:
            candidate.failure = str(error)
            return np.inf
        return -2 * candidate.estimate.loglik + self.penalty * candidate.n_params
