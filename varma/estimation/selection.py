"""Choose among templates: screen them by regressions, then fit the best by exact likelihood."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from varma._errors import VarmaError, quiet
from varma._running import estimating, progress
from varma._types import Array
from varma.estimation import ar, pilot
from varma.estimation.estimate import Data, Estimate
from varma.estimation.ml import estimate_ml, rows_needed
from varma.estimation.regression import equation_regressors, static_coefficients
from varma.models import echelon
from varma.models.template import Template

CRITERIA = ("aic", "bic", "hqic")
# More sets of Kronecker indices than this are searched row by row.
_MOST_ENUMERATED = 700
# HRK and the first plain starts. A wider search would reward the spurious narrow peaks that
# superfluous poles and zeros can reach.
_STARTS = 4

Key = tuple[int, ...]


def penalty(ic: str, rows: int) -> float:
    """What a criterion adds to -2 loglik for each parameter."""
    return {"aic": 2.0, "bic": np.log(rows), "hqic": 2 * np.log(np.log(max(rows, 2)))}[ic]


@dataclass
class Candidate:
    """One structure, and how far it got."""

    n_params: int
    screen: float = np.nan  # the criterion by the regressions, on their common rows
    estimate: Estimate | None = None
    failure: str = ""


class Screen:
    """The second HRK regression of any structure up to (p, q), all from one matrix of moments."""

    def __init__(self, data: Data, p: int, q: int, ic: str) -> None:
        w = pilot.bridged(data.y - data.x @ static_coefficients(data.y, data.x).T)
        self.scale = np.sqrt((w**2).mean(axis=0))
        w = w / self.scale
        rows, self.m = w.shape
        self.p, self.q = p, q
        # Residuals of a short autoregression would be a combination of the candidates' own lags.
        order = len(pilot.long_autoregression(w, max(p, q)).ar)
        chosen = len(ar.least_squares_ar(w, order, "aic", False).ar)
        order = min(order, max(chosen, p + 1, round(np.log(rows))))
        e = ar.fixed_order(w, order, False).residuals
        both = np.hstack([equation_regressors(w, e, p, q), w])[max(order + q, p) :]
        self.rows, self.moments = len(both), both.T @ both / len(both)
        self.penalty = penalty(ic, self.rows)
        self._errors: dict[tuple[int, bytes], Array] = {}

    def error(self, series: int, free: np.ndarray) -> Array:
        """The weights of one equation's residual on (regressors, w)."""
        if (key := (series, free.tobytes())) not in self._errors:
            (used,) = np.nonzero(free)
            target = len(self.moments) - self.m + series
            products = self.moments[used][:, used] + 1e-10 * np.eye(len(used))
            weights = np.zeros(len(self.moments))
            weights[target], weights[used] = (
                1,
                -np.linalg.solve(products, self.moments[used, target]),
            )
            self._errors[key] = weights
        return self._errors[key]

    def pattern(self, ar_side: np.ndarray, ma_side: np.ndarray) -> np.ndarray:
        """Each equation's free regressors, from masks for lags 0..p and 1..q."""
        free = np.zeros((1 + self.p + self.q, self.m, self.m), dtype=bool)
        free[: len(ar_side)], free[1 + self.p :][: len(ma_side)] = ar_side, ma_side
        return free.transpose(1, 0, 2).reshape(self.m, -1)

    def score(self, free: np.ndarray) -> float:
        """-2 loglik of the regressions' residuals, plus the penalty."""
        errors = np.array([self.error(i, row) for i, row in enumerate(free)])
        sign, log_det = np.linalg.slogdet(errors @ self.moments @ errors.T)
        misfit = log_det + 2 * np.log(self.scale).sum() + self.m * (1 + np.log(2 * np.pi))
        return float(self.rows * misfit + self.penalty * free.sum()) if sign > 0 else np.nan

    def row_wise(self) -> Key:
        """Poskitt's search: raise all open indices together, and close one that gains no more."""
        indices, still_open = np.zeros(self.m, dtype=int), np.ones(self.m, dtype=bool)

        def scores(kronecker: np.ndarray) -> Array:
            free = self.pattern(*echelon.free_entries(tuple(kronecker)))
            errors = np.array([self.error(i, row) for i, row in enumerate(free)])
            variances = np.einsum("ij,jk,ik->i", errors, self.moments, errors)
            return self.rows * np.log(variances) + self.penalty * free.sum(axis=1)

        for _ in range(self.p):
            still_open &= scores(indices + still_open) < scores(indices)
            indices += still_open
        return tuple(indices.tolist())


def largest_order(data: Data, wanted: int, sides: int) -> int:
    """The order, up to `wanted`, at which `sides` polynomials leave 2 rows for each regressor."""
    m, rows = data.y.shape[1], int((~np.isnan(data.y)).sum(axis=0).min())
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
        self.limits, self.candidates = limits, dict[Key, Candidate]()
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
        waiting, scores = self.ranking()[:finalists], dict[Key, float]()
        with progress("Choosing the model", None, " fits") as bar:
            while waiting:
                self.screen_all(waiting)
                for key in waiting:
                    scores[key] = self._fit(key)
                    bar.advance(1)
                best = min(scores, key=scores.__getitem__)
                around = [key for key in self.neighbours(best) if key not in scores]
                self.screen_all(around)
                waiting = sorted(around, key=lambda key: self.candidates[key].screen)[
                    : max(finalists, 2)
                ]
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
