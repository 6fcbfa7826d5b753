"""Sample a fit's posterior by the No-U-Turn sampler, in nearly standard normal coordinates.

The posterior is the fit's own density, times priors for what that leaves free:

- Jeffreys' for sigma, which is prod_i chol_ii^-k_i for k_i free entries in row i;
- a flat prior for the deterministic terms of the equation, such as the intercept a(1) mean;
- for t shocks, the prior of the Bayesian VARMA, in `bayes.volatility`.

Means and cointegrating relations get a non-centred parametrisation. Such parameters b enter the
equation as J(theta) b, and are barely identified where J is small. For the mean J is a(1), which
vanishes at a unit root; for a relation beta it is alpha. So the chains sample s = R(theta) b,
where R'R = J'J. A flat prior on s is flat in the equation's terms, and a flat prior on b has the
density 1 / det R in s.
"""

import warnings
from functools import partial
from math import log
from typing import Any

import numpy as np
import scipy
from scipy.linalg.lapack import dpotrf, dtrtri

from varma._errors import IdentificationWarning, ModelError
from varma._kernels.student import FEWEST, MOST
from varma._linalg import square_root, upper_triangle
from varma._optional import optional
from varma._parallel import estimating
from varma._progress import Progress, progress
from varma._types import Array, Indices
from varma.estimation import notes
from varma.estimation.autoregression import filled_by_ar1
from varma.estimation.bayes.volatility import PRIOR_MEAN, PRIOR_SD
from varma.estimation.estimate import Chains, Estimate
from varma.estimation.least_squares import static_coefficients
from varma.estimation.likelihood.standardised import Standardised
from varma.estimation.likelihood.starts import approximate
from varma.estimation.log_density import QuadraticMatrix, StandardDensity
from varma.estimation.optimisation import numerical_hessian
from varma.model.parametrisation import Parametrisation
from varma.model.specification import in_equation


class _NonCentredGroup:
    """The map from the sampler's coordinates u[places] to b: the means, or the relations.

    `effect` computes J, and `is_flat` says that the prior is flat in b, not in s. At the mode
    `centre`, the map equals the columns `places` of `root`, where root root' is the covariance.
    """

    def __init__(
        self, places: Indices, effect: QuadraticMatrix, is_flat: bool, root: Array, centre: Array
    ) -> None:
        self.places, self._effect, self._is_flat = places, effect, is_flat
        block = root[np.ix_(places, places)]
        # The regression of all parameters on b, which moves b itself and the later groups.
        self._regression = root[:, places] @ np.linalg.inv(block)
        self._phi_weights = np.triu(np.ones(block.shape)) - np.eye(len(block)) / 2
        self._s_root = np.linalg.solve(self._inverse_at(centre), block)

    def _inverse_at(self, point: Array) -> Array:
        """Return R^-1 at the parameters `point`, or NaN if J is singular, and remember J."""
        self._matrix = self._effect(point)
        root, failed = dpotrf(self._matrix.T @ self._matrix)
        return np.full(root.shape, np.nan) if failed else dtrtri(root)[0]

    def move(self, point: Array, u: Array) -> float:
        """Add b = R^-1 s to `point` in place, and return the log prior density of s."""
        self._inverse, self._s = self._inverse_at(point), self._s_root @ u[self.places]
        point += self._regression @ (self._inverse @ self._s)
        return float(np.log(self._inverse.diagonal()).sum()) if self._is_flat else 0.0

    def coordinates(self, change: Array) -> Array:
        """Return the u[places] for which the last `move` would have added `change`."""
        return np.linalg.solve(self._inverse @ self._s_root, change[self.places])

    def adjoint(self, d_point: Array) -> Array:
        """Return the gradient in u[places], and add to `d_point` the part that comes through R.

        dR = Phi(R'^-1 d(J'J) R^-1) R, where Phi keeps the upper triangle, with half the diagonal.
        """
        inverse = self._inverse
        d_s = d_point @ self._regression @ inverse
        inner = d_s[:, None] * self._s
        if self._is_flat:
            inner.flat[:: len(inner) + 1] += 1
        half = inverse @ (inner * self._phi_weights) @ inverse.T
        d_theta = self._effect.adjoint(self._matrix @ (half + half.T))
        d_point[: len(d_theta)] -= d_theta
        return d_s @ self._s_root


def _non_centred_groups(
    problem: Standardised, centre: Array, x: Array
) -> list[tuple[Indices, QuadraticMatrix, bool]]:
    """Return (places, effect, is_flat) for the relations and then the deterministic terms.

    The order matters: a group's J may depend only on the groups before it.
    """
    form, groups = problem.form, []
    theta, terms = centre[: form.size], problem.units.in_mean
    if form.rank and (is_beta := form.params_in("beta") & ~form.params_in("alpha")).any():
        places = np.flatnonzero(is_beta)
        rough = problem.rough
        levels = filled_by_ar1(rough - problem.x @ static_coefficients(rough, problem.x).T)
        effect = partial(_relations_effect, form, theta, places, levels)
        groups.append((places, QuadraticMatrix(effect, form, theta), True))
    if len(terms) and form.p:
        effect = partial(_mean_effect, problem, centre, x)
        groups.append((terms, QuadraticMatrix(effect, form, theta), False))
    return groups


def _relations_effect(
    form: Parametrisation, centre: Array, places: Indices, levels: Array, thetas: Array
) -> Array:
    """Return the relations' J for each row of `thetas`, from the changes in alpha beta'."""
    before = form.blocks(thetas).ar_at_one
    changes = [form.blocks(thetas + step).ar_at_one - before for step in np.eye(form.size)[places]]
    return _whitened_effect(form.blocks(centre).chol, np.array(changes), levels)


def _mean_effect(problem: Standardised, centre: Array, x: Array, thetas: Array) -> Array:
    """Return the mean's J for each row of `thetas`, from the changes in the deterministic terms."""
    spec, units = problem.user_spec, problem.units
    shift, points = spec.regression.shift, np.tile(centre, (len(thetas), 1))
    points[:, : spec.form.size] = thetas
    theta, coefs = units.unpack(points)
    changes = [units.unpack(points + step)[1] - coefs for step in np.eye(spec.size)[units.in_mean]]
    blocks = spec.form.blocks(theta)
    terms = [in_equation(blocks, shift, change[..., : len(shift)]) for change in changes]
    chol = spec.form.blocks(units.unpack(centre)[0]).chol
    return _whitened_effect(chol, np.array(terms), x[:, : len(shift)])


def _whitened_effect(chol: Array, changes: Array, regressors: Array) -> Array:
    """Return J (points, m k, parameters) from changes (parameters, points, m, k) in coefficients.

    The changes are whitened by sigma's factor `chol`, and refer to orthonormalised regressors.
    """
    white = np.linalg.inv(chol) @ changes @ upper_triangle(regressors).T
    return np.moveaxis(white.reshape(*white.shape[:2], -1), 0, -1)


# A judgement: for standardised data, only regressors' coefficients can have a much larger sd. The
# cap keeps a near-singular Hessian from stretching the coordinates. The posterior is unchanged.
_MAX_SD = 1.0


class WhitenedPosterior:
    """The log posterior in whitened coordinates u, with u = 0 at the mode. Not thread-safe."""

    def __init__(self, estimate: Estimate, y: Array, x: Array) -> None:
        self.problem = problem = Standardised(estimate.spec, y, x)
        self.centre = problem.units.pack(estimate.theta, estimate.coefs)
        self.size = problem.size
        self._density = StandardDensity(problem, self.centre)
        self._jeffreys_k = problem.form.per_row("chol") * self._density.loadings.any(axis=1)
        # With the non-centred groups last, a triangular root regresses each on what comes before.
        groups = _non_centred_groups(problem, self.centre, x)
        last = [place for places, _, _ in groups for place in places]
        self._centred = np.delete(np.arange(self.size), last)
        order = [*self._centred, *last]
        self._root = np.empty((self.size, self.size))
        lower = upper_triangle(square_root(self._covariance())[order].T).T
        self._root[np.ix_(order, order)] = lower
        self._groups = [_NonCentredGroup(*group, self._root, self.centre) for group in groups]
        self._root[:, last] = 0

    def _covariance(self) -> Array:
        """Return the inverse Hessian at the mode, with the variances capped by `_MAX_SD`."""
        problem, point = self.problem, self.centre
        guess = approximate(problem).inverse_hessian(point)
        hessian = numerical_hessian(problem.loglik.objective, point, guess, problem.cost())
        root = square_root(guess if hessian is None else hessian.inverse())
        bounded = np.delete(root, problem.spec.of_regression, axis=0) / _MAX_SD
        return root @ np.linalg.solve(np.eye(self.size) + bounded.T @ bounded, root.T)

    def _point(self, u: Array) -> tuple[Array, float]:
        """Return the parameters for standardised data, and the non-centred groups' log prior."""
        point = self.centre + self._root @ u
        return point, sum([group.move(point, u) for group in self._groups])

    def white(self, theta: Array, coefs: Array) -> Array:
        """Return the coordinates u of an estimate."""
        goal, u, centred = self.problem.units.pack(theta, coefs), np.zeros(self.size), self._centred
        root = self._root[np.ix_(centred, centred)]
        u[centred] = np.linalg.solve(root, (goal - self.centre)[centred])
        for group in self._groups:
            u[group.places] = group.coordinates(goal - self._point(u)[0])
        return u

    def params(self, u: Array) -> Array:
        """Return `fit.params` for each row of u."""
        points = np.array([self._point(row)[0] for row in u])
        return self.problem.user_spec.report(*self.problem.units.unpack(points))

    def __call__(self, u: Array) -> tuple[float, Array]:
        """Return the log posterior up to a constant, and its gradient."""
        (point, value), density, d_point = self._point(u), self._density, np.zeros(self.size)
        value += density(point, d_point)
        if not value > -np.inf:
            return -np.inf, np.zeros(self.size)
        value -= self._jeffreys_k @ np.log(density.diagonal)
        d_point -= (self._jeffreys_k / density.diagonal) @ density.loadings
        if size := self.problem.spec.noise.size:
            value += _noise_prior(point[-size:], d_point[-size:])
        parts = [(group.places, group.adjoint(d_point)) for group in reversed(self._groups)]
        gradient = d_point @ self._root
        for places, part in parts:
            gradient[places] = part
        return value, gradient


def _noise_prior(free: Array, d_free: Array) -> float:
    """Return the log prior of t shocks' parameters `free`, and add its gradient to `d_free`.

    `free` has the logit of nu in its range (FEWEST, MOST), then the two logits of any GARCH. The
    prior is normal in log(nu - FEWEST) and in those two.
    """
    share = min(max(float(scipy.special.expit(free[0])), 1e-300), 1 - 1e-16)
    normal = np.array([log((MOST - FEWEST) * share), *free[1:]])
    scale = PRIOR_SD[1 : 1 + len(free)]
    scores = (normal - PRIOR_MEAN[1 : 1 + len(free)]) / scale
    gradient = -scores / scale
    gradient[0] = gradient[0] * (1 - share) - share
    d_free += gradient
    return log(1 - share) - float(scores @ scores) / 2


# A judgement: the coordinates are whitened, so tuning has little to learn but the step size.
_TUNING_DRAWS = 300
# Chains also start at other maxima with at least 1/100 (a judgement) of the best one's density.
_RIVAL_LOG_RATIO = np.log(100)
# The quantiles of the tail effective sample size in Vehtari et al. (2021). ArviZ's default varies.
_TAIL_SHARES = 0.05, 0.95


def import_arviz() -> Any:
    """Return the module arviz, without its notice of coming changes."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        return optional("arviz", "to_arviz")


def _import_nutpie() -> Any:
    """Return the module nutpie. It imports ArviZ, and pip installs the two together."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        optional("nutpie.compiled_pyfunc", "sample")
    return optional("nutpie", "sample")


def sample_chains(
    estimate: Estimate,
    y: Array,
    x: Array,
    shape: tuple[int, int],
    target_accept: float,
    rng: np.random.Generator,
) -> Chains:
    """Sample the posterior of an estimate's model. `shape` is (chains, draws in each)."""
    _require_proper(estimate)
    nutpie, arviz, (chains, draws) = _import_nutpie(), import_arviz(), shape
    with estimating(), progress("Sampling", chains * (draws + _TUNING_DRAWS), " draws") as bar:
        target = WhitenedPosterior(estimate, y, x)
        modes: list[Array] = [np.zeros(target.size)]
        for other in estimate.maxima[1:]:
            if other.loglik > estimate.maxima[0].loglik - _RIVAL_LOG_RATIO:
                modes.append(target.white(other.theta, other.coefs))
        starts = (_start_near(target, modes[i % len(modes)], rng) for i in range(chains))
        runs = [
            _run_chain(nutpie, target, start, draws, target_accept, rng, bar) for start in starts
        ]
        params, energy, diverging, at_edge = map(np.array, zip(*runs, strict=True))
    import xarray

    table = xarray.Dataset({"params": (("chain", "draw", "parameter"), params)})
    with np.errstate(all="ignore"):  # a chain that never moved
        r_hat = arviz.rhat(table)["params"].values
        bulk = arviz.ess(table, method="bulk")["params"].values
        tail = arviz.ess(table, method="tail", prob=_TAIL_SHARES)["params"].values
    r_hat, min_ess = np.nan_to_num(r_hat, nan=np.inf), np.nan_to_num(np.minimum(bulk, tail))
    return Chains(params, energy, diverging, at_edge, r_hat.clip(max=1e6), min_ess)


def _require_proper(estimate: Estimate) -> None:
    """Raise a ModelError if there is nothing to sample, or the posterior is improper.

    With several series the invertible region is unbounded, so a ridge can have infinite mass.
    """
    spec, form = estimate.spec, estimate.spec.form
    if not spec.size:
        raise ModelError("This fit has no free parameters, so there is nothing to sample.")
    needed = form.widest_equation + spec.regression.pattern.shape[1] + form.m
    if estimate.counted.sum() < needed and spec.prior is None:
        raise ModelError(
            "With so few observations a flat prior leaves no proper posterior. Add data, or "
            "fit a lower order."
        )
    not_of_nu = set(estimate.notes) - set(notes.heavy_tails(estimate.theta[form.size :][:1]))
    has_ridge = any(note.category is IdentificationWarning for note in not_of_nu)
    if spec.penalty is None and form.m > 1 and form.p and form.q and has_ridge:
        raise ModelError(
            "The likelihood has a ridge, so a flat prior leaves no proper posterior. Fit again "
            "with method='penalised' or prior='minnesota' and this order, or with the indices "
            "that varma.select_kronecker chooses."
        )


def _start_near(target: WhitenedPosterior, mode: Array, rng: np.random.Generator) -> Array:
    """Draw an admissible start about one standard error from the mode, or nearer if need be."""
    for spread in np.geomspace(1, 1e-3, 200):
        if target(start := mode + spread * rng.standard_normal(target.size))[0] > -np.inf:
            return start
    if target(mode)[0] > -np.inf:
        return mode
    raise ModelError(
        "The estimate lies outside the stationary and invertible models, so no chain can start "
        "there. Fit with method='exact'."
    )


def _run_chain(
    nutpie: Any,
    target: WhitenedPosterior,
    start: Array,
    draws: int,
    target_accept: float,
    rng: np.random.Generator,
    bar: Progress,
) -> tuple[Array, Array, Array, Array]:
    """Run one chain, and return its params, energy, diverging and at_edge, as in `Chains`."""
    last = start.copy()

    def density(u: Array) -> tuple[float, Array]:
        last[:] = u
        with np.errstate(all="ignore"):  # on the sampler's own thread
            return target(u)

    # `last` is the latest point evaluated, and so shows where a stopped trajectory ended.
    def saved_values(u: Array) -> dict[str, Array]:
        bar.advance(1)
        return {"u": u.copy(), "last": last.copy()}

    model = nutpie.compiled_pyfunc.from_pyfunc(
        target.size,
        lambda: density,
        lambda *seeds: saved_values,
        [np.dtype(float)] * 2,
        [(target.size,)] * 2,
        ["u", "last"],
        make_initial_point_fn=lambda seed: start,
    )
    sampler = nutpie.sample(
        model,
        draws=draws,
        tune=_TUNING_DRAWS,
        chains=1,
        cores=1,
        seed=int(rng.integers(2**63)),
        target_accept=target_accept,
        save_warmup=False,
        progress_bar=False,
        blocking=False,
    )
    try:
        trace = sampler.wait()
    except BaseException:  # left to itself, nutpie would answer an interrupt with a part of a chain
        sampler.cancel()
        raise
    u, ends = (trace.posterior[name].values[0] for name in ("u", "last"))
    statistics = "energy", "diverging", "step_size"
    energy, stopped, steps = (trace.sample_stats[name].values[0] for name in statistics)
    at_edge = stopped.copy()
    at_edge[stopped] = list(map(partial(_is_at_edge, target), ends[stopped], steps[stopped]))
    return target.params(u), energy, stopped & ~at_edge, at_edge


def _is_at_edge(target: WhitenedPosterior, u: Array, step: float) -> bool:
    """Return whether u is outside the admissible region, or within a downhill step of its edge.

    A trajectory that stops there does no harm. Stopping elsewhere is a true divergence.
    """
    value, gradient = target(u)
    return value == -np.inf or target(u - step * gradient / np.linalg.norm(gradient))[0] == -np.inf
