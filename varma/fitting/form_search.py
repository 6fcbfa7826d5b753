"""Choose orders or Kronecker indices: screen many by regressions, then fit the best "finalists".

Their information criteria are compared at the penalised estimate. The plain likelihood would reward
superfluous AR and MA roots, which can reach a narrow peak on the unit circle in any sample.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from varma import _checks as check
from varma._errors import DataError, ModelError, VarmaError, quiet
from varma._kernels.factor import subset_residuals
from varma._parallel import estimating
from varma._progress import Progress, progress
from varma._types import Array, Mask
from varma.data.dataset import Dataset
from varma.estimation.autoregression import DEFAULT_MAX_LAGS, filled_by_ar1, long_var, var_order
from varma.estimation.estimate import Estimate, criterion, penalty
from varma.estimation.least_squares import equation_regressors, static_coefficients
from varma.estimation.likelihood.maximise import estimate_candidate
from varma.estimation.likelihood.standardised import Standardised
from varma.estimation.likelihood_estimators import estimate_penalised, with_penalty
from varma.estimation.registry import ESTIMATORS
from varma.model import echelon
from varma.model.observation import Observation
from varma.model.parametrisation import Parametrisation
from varma.model.specification import Specification

Key = tuple[int, ...]  # the orders (p, q), or the Kronecker indices

# Screening this many sets of Kronecker indices takes about as long as a few fits. Larger families
# are searched equation by equation.
_MAX_ENUMERATED = 700
# The defaults of `select_form`. More finalists made real forecasts no better.
INDEX_MAX, FINALISTS = 4, 3


@dataclass(eq=False)
class Candidate:
    """A form in a model selection, with its approximate criterion and, if fitted, its estimate."""

    key: Key | str  # a name in a search across forms
    form: Callable[[], Parametrisation]  # builds it on demand, since most are never fitted
    n_params: int
    screen: float = np.nan  # the approximate criterion, from the screening regressions
    estimate: Estimate | None = None
    failure: str = ""  # why its screening or its fit failed
    score: float = np.inf  # the criterion at the penalised estimate

    @property
    def status(self) -> str:
        """The estimate's status, or "failed" or "screened" if there is no estimate."""
        if self.estimate is not None:
            return self.estimate.status
        return "failed" if self.failure else "screened"

    @property
    def sort_key(self) -> tuple[bool, float, float]:
        """A sort key that puts every converged fit before any other candidate."""
        screen = np.inf if math.isnan(self.screen) else self.screen
        return self.status != "converged", self.score, screen


@estimating()
def search_orders(
    dataset: Dataset, p_max: int, q_max: int, ic: str, finalists: int
) -> list[Candidate]:
    """Rank all orders (p, q) up to the limits, which a short sample lowers."""
    m, total = len(dataset.sample.names), _largest_order(dataset, p_max + q_max, 1)
    q_max = min(q_max, max(total // 2, total - p_max))
    p_max = min(p_max, total - q_max)
    screen = _Screen(dataset, p_max, q_max, ic)

    def patterns(keys: list[Key]) -> Mask:
        p, q = np.array(keys).T[..., None, None, None]
        lags = np.arange(max(p_max, q_max) + 1)[:, None, None]
        ar_side, ma_side = (lags > 0) & (lags <= p), lags[1:] <= q
        return screen.pattern(ar_side[:, : p_max + 1], ma_side[:, :q_max])

    family = _Family(screen, patterns, lambda key: echelon.unrestricted(m, *key), (p_max, q_max))
    family.add(itertools.product(range(p_max + 1), range(q_max + 1)))
    return _local_search(family, dataset, ic, finalists)


@estimating()
def search_kronecker(dataset: Dataset, index_max: int, ic: str, finalists: int) -> list[Candidate]:
    """Rank the echelon forms whose indices are at most `index_max`."""
    return _local_search(_echelon_family(dataset, index_max, ic), dataset, ic, finalists)


@estimating()
def search_forms(
    dataset: Dataset, index_max: int = INDEX_MAX, ic: str = "bic", finalists: int = FINALISTS
) -> list[Candidate]:
    """Rank a VAR, the diagonal MA forms with at most as many lags, and the echelon forms."""
    m = len(dataset.sample.names)
    lags = var_order(dataset, ic, _largest_order(dataset, DEFAULT_MAX_LAGS, 1))
    family = _echelon_family(dataset, index_max, ic)
    other_parameters, echelons = family.screen.other_parameters, family.by_screen()

    def diagonal_ma(p: int, q: int) -> Candidate:
        name = f"diagonal MA ({p}, {q})" if q else f"VAR({p})"
        n_params = p * m * m + q * m + other_parameters
        return Candidate(name, partial(echelon.diagonal_ma, m, p, q), n_params)

    for candidate in echelons:
        candidate.key = f"echelon ({', '.join(map(str, candidate.key))})"
    # An MA term can replace AR lags, but with none left no series would help to predict another.
    min_lags = int(m > 1)
    simple = [diagonal_ma(lags, 0), *(diagonal_ma(p, 1) for p in range(min_lags, max(lags, 1) + 1))]
    with progress("Choosing the model", len(simple) + len(echelons[:finalists]), " fits") as bar:
        _Fitter(dataset, ic).fit([*simple, *echelons[:finalists]], bar)
    return _ranked([*simple, *echelons])


def _largest_order(dataset: Dataset, wanted: int, sides: int) -> int:
    """Return the largest order, up to `wanted`, that the sample allows.

    Each lagged regressor needs two observations, within three quarters of the sample (a judgement).
    `sides` is 1 if the order is p + q, and 2 if it bounds both p and q.
    """
    y = dataset.sample.values
    rows, m = int((~np.isnan(y)).sum(axis=0).min()), y.shape[1]
    # Each lag adds sides * m regressors and costs a row.
    order = max(0, min(wanted, (rows * 3 // 4 - dataset.x.shape[1] - m) // (2 * sides * m + 1)))
    check.require_few_states(sides * m * order)
    return order


class _Screen:
    """Stage II regressions of Hannan, Rissanen and Kavalieris, for any form up to orders (p, q).

    All use one matrix of moments, of the regressors and the series w (T, m): y less its regression
    on x, scaled to unit variance. A "pattern" (m, regressors) marks each equation's regressors.
    """

    def __init__(self, dataset: Dataset, p: int, q: int, ic: str) -> None:
        observation, observed = Observation.of(dataset)
        y, x = observation.approximate(observed), dataset.x  # interpolates levels to difference
        w = filled_by_ar1(y - x @ static_coefficients(y, x).T)
        self.scale = np.sqrt((w**2).mean(axis=0))
        w = w / self.scale
        rows, self.m = w.shape
        self.p, self.q = p, q
        self.other_parameters = self.m * (self.m + 1) // 2 + self.m * x.shape[1]  # sigma, and x's
        # Residuals of a short autoregression would be a combination of the candidates' own lags.
        long_ar = long_var(w, max(p, q), shortest=max(p + 1, round(np.log(rows))))
        columns = np.hstack([equation_regressors(w, long_ar.residuals, p, q), w])
        columns = columns[max(len(long_ar.ar) + q, p) :]
        self.rows = len(columns)
        self.moments = columns.T @ columns / len(columns)
        self._ridged = self.moments + 1e-10 * np.eye(len(self.moments))  # for collinear lags
        self.penalty = penalty(ic, self.rows)
        self._known: dict[tuple[int, bytes], Array] = {}  # forms share most of their equations

    def residuals(self, patterns: Mask) -> Array:
        """Return the residuals of patterns (count, m, regressors) as weights on (regressors, w)."""
        n, free = len(self.moments), patterns.reshape(len(patterns) * self.m, -1)
        as_bytes = np.ascontiguousarray(free).view(f"V{free.shape[1]}").ravel().tolist()
        keys = list(zip(itertools.cycle(range(self.m)), as_bytes, strict=False))
        new = {key: row for row, key in enumerate(keys) if key not in self._known}
        rows, weights = np.array(list(new.values()), np.intp), np.empty((len(new), n))
        targets = n - self.m + rows % self.m
        status = subset_residuals(self._ridged, free[rows], targets, weights, np.empty(n * (n + 1)))
        assert not status
        self._known.update(zip(new, weights, strict=True))
        return np.array([self._known[key] for key in keys]).reshape(len(patterns), self.m, n)

    def pattern(self, ar_side: Mask, ma_side: Mask) -> Mask:
        """Return the patterns for masks (..., lags, m, m) of the AR lags 0..p and MA lags 1..q."""
        lead = ar_side.shape[:-3]
        free = np.zeros((*lead, 1 + self.p + self.q, self.m, self.m), dtype=bool)
        free[..., : ar_side.shape[-3], :, :] = ar_side
        free[..., 1 + self.p : 1 + self.p + ma_side.shape[-3], :, :] = ma_side
        return free.swapaxes(-3, -2).reshape(*lead, self.m, -1)

    def scores(self, patterns: Mask) -> Array:
        """Return each pattern's -2 loglik plus penalty; NaN if its residuals are collinear."""
        errors = self.residuals(patterns)
        sign, log_det = np.linalg.slogdet(errors @ self.moments @ errors.swapaxes(1, 2))
        deviance = log_det + 2 * np.log(self.scale).sum() + self.m * (1 + np.log(2 * np.pi))
        scores = self.rows * deviance + self.penalty * patterns.sum(axis=(1, 2))
        return np.where(sign > 0, scores, np.nan)

    def poskitt_indices(self) -> Key:
        """Find Kronecker indices by Poskitt's search: raise each until its criterion rises."""
        indices, still_open = np.zeros(self.m, dtype=int), np.ones(self.m, dtype=bool)

        def scores(kronecker: np.ndarray) -> Array:
            free = self.pattern(*echelon.free_entries(kronecker))
            (errors,) = self.residuals(free[None])
            variances = np.einsum("ij,jk,ik->i", errors, self.moments, errors)
            return self.rows * np.log(variances) + self.penalty * free.sum(axis=1)

        for _ in range(self.p):
            still_open &= scores(indices + still_open) < scores(indices)
            indices += still_open
        return tuple(indices.tolist())


@dataclass
class _Family:
    """The screened members of a family of forms, whose keys run from zeros up to `limits`."""

    screen: _Screen
    patterns: Callable[[list[Key]], Mask]  # the free regressors of several keys
    form: Callable[[Key], Parametrisation]
    limits: Key
    members: dict[Key, Candidate] = field(default_factory=dict)

    def add(self, keys: Iterable[Key]) -> None:
        """Add a candidate, with its approximate criterion, for each key that is new."""
        if not (new := [key for key in dict.fromkeys(keys) if key not in self.members]):
            return
        free, other_parameters = self.patterns(new), self.screen.other_parameters
        scores = self.screen.scores(free) + self.screen.penalty * other_parameters
        sizes = free.sum(axis=(1, 2)) + other_parameters
        for key, size, score in zip(new, sizes.tolist(), scores.tolist(), strict=True):
            failure = "The regressions' residuals are collinear." if math.isnan(score) else ""
            self.members[key] = Candidate(key, partial(self.form, key), size, score, None, failure)

    def by_screen(self) -> list[Candidate]:
        """Return the members in order of their approximate criterion, and those without last."""
        return sorted(self.members.values(), key=lambda c: (math.isnan(c.screen), c.screen))

    def neighbours(self, key: Key) -> list[Candidate]:
        """Return the candidates whose keys differ from this by 1 in one place, adding new ones."""
        keys = [
            (*key[:i], key[i] + step, *key[i + 1 :])
            for i, step in itertools.product(range(len(key)), (-1, 1))
            if 0 <= key[i] + step <= self.limits[i]
        ]
        self.add(keys)
        return [self.members[neighbour] for neighbour in keys]

    def leader(self) -> Key:
        """Return the key of the best fit so far; before any fit, of the best screened form."""
        return min(self.members, key=lambda key: self.members[key].sort_key)


def _echelon_family(dataset: Dataset, index_max: int, ic: str) -> _Family:
    """Screen the echelon forms: all up to the limit, or if those are too many, by local search."""
    m, index_max = len(dataset.sample.names), _largest_order(dataset, index_max, 2)
    screen = _Screen(dataset, index_max, index_max, ic)

    def patterns(keys: list[Key]) -> Mask:
        return screen.pattern(*echelon.free_entries(np.array(keys)))

    family = _Family(screen, patterns, echelon.echelon, (index_max,) * m)
    if (index_max + 1) ** m <= _MAX_ENUMERATED:
        family.add(itertools.product(range(index_max + 1), repeat=m))
        return family
    # Move to the best neighbour until none is better.
    family.add([screen.poskitt_indices(), (0,) * m, (1,) * m])
    leader = None
    while leader != (best := family.leader()):
        family.neighbours(leader := best)
    return family


def _local_search(family: _Family, dataset: Dataset, ic: str, finalists: int) -> list[Candidate]:
    """Fit the finalists, and then the winner's neighbours, as the screen is approximate."""
    waiting, tried = family.by_screen()[:finalists], set[Candidate]()
    fitter = _Fitter(dataset, ic)
    with progress("Choosing the model", None, " fits") as bar:
        while waiting:
            fitter.fit(waiting, bar)
            tried.update(waiting)
            neighbours = [c for c in family.neighbours(family.leader()) if c not in tried]
            waiting = sorted(neighbours, key=lambda candidate: candidate.sort_key)[
                : max(finalists, 2)
            ]
    return _ranked(family.members.values())


class _Fitter:
    """Fits candidates to one dataset. They share its units, its penalty and its long VAR."""

    def __init__(self, dataset: Dataset, ic: str) -> None:
        self.dataset, self.ic, self.y = dataset, ic, Observation.of(dataset)[1]
        self.rows = (~np.isnan(self.y)).sum(axis=0).min()
        with_ma = Specification.of(echelon.diagonal_ma(self.y.shape[1], 0, 1), dataset)
        self.problem = Standardised(with_penalty(with_ma, self.y, dataset.x), self.y, dataset.x)

    def fit(self, candidates: Sequence[Candidate], bar: Progress) -> None:
        """Give each candidate its penalised estimate and criterion, or the reason for none."""
        for candidate in candidates:
            _score(candidate, self.ic, self._estimate)
            bar.advance(1)

    def _estimate(self, form: Parametrisation) -> Estimate:
        """Return a form's penalised estimate, or raise an error if the rows are too few."""
        shared = self.problem.user_spec
        spec = replace(shared, form=form, penalty=shared.penalty if form.q else None)
        if self.rows < (needed := ESTIMATORS["exact"].rows_needed(spec)):
            raise DataError(f"It needs at least {needed} observations.")
        with suppress(ModelError):
            if estimate := estimate_candidate(self.problem.for_other(spec)):
                return estimate
        return _estimate_in_full(self.dataset, form)


def _estimate_in_full(dataset: Dataset, form: Parametrisation) -> Estimate:
    """Return a form's penalised estimate, verified by its Hessian and with its notes."""
    y, names = Observation.of(dataset)[1], dataset.sample.names
    return estimate_penalised(Specification.of(form, dataset), y, dataset.x, names=names)


def _score(candidate: Candidate, ic: str, fit: Callable[[Parametrisation], Estimate]) -> None:
    """Record the estimate that `fit` gives a candidate's form, and its criterion, or its error."""
    try:
        with quiet():
            candidate.estimate = estimate = fit(candidate.form())
    except VarmaError as error:
        candidate.estimate, candidate.score, candidate.failure = None, np.inf, str(error)
    else:
        counted = int(estimate.counted.sum())
        candidate.score = criterion(ic, estimate.loglik, estimate.spec.size, counted)


def with_verified_winner(candidates: list[Candidate], dataset: Dataset, ic: str) -> list[Candidate]:
    """Fit the leader in full, with its Hessian and notes, until the leader is one so fitted."""
    verified = set[Candidate]()
    while (leader := candidates[0]) not in verified:
        _score(leader, ic, partial(_estimate_in_full, dataset))
        verified.add(leader)
        candidates = _ranked(candidates)
    return candidates


def _ranked(candidates: Iterable[Candidate]) -> list[Candidate]:
    """Sort the candidates, the winner first. Raise a DataError if none could be fitted."""
    order = sorted(candidates, key=lambda candidate: candidate.sort_key)
    if order[0].estimate is None:
        reason = next(candidate.failure for candidate in order if candidate.failure)
        raise DataError(f"No candidate could be fitted. {reason}")
    return order
