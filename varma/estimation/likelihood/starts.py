"""Starting values for maximum likelihood, from cheap approximations to the likelihood.

Local maxima differ mostly in their MA roots, so the multi-start search draws MA parts, in rounds
("generations"). An `Approximation` gives each its best AR part, and the information matrix from
which BFGS starts. Then `AdmissibleRegion` moves the start to where the likelihood is defined.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from varma import _polynomials as polynomials
from varma._errors import VarmaError
from varma._kernels.spectral import Spectra
from varma._kernels.status import Status
from varma._linalg import positive_inverse
from varma._types import Array, ComplexArray, Mask
from varma.estimation import hrk, johansen
from varma.estimation.gauss_newton import ResidualJacobian, mean_effects
from varma.estimation.least_squares import equation_regressors, lagged, static_coefficients
from varma.estimation.likelihood.standardised import Standardised
from varma.model import parametrisation
from varma.model.error_correction import ErrorCorrection
from varma.model.parametrisation import Bilinear
from varma.model.reduced_form import Blocks


class Approximation:
    """A least-squares approximation to a problem's likelihood, based on a long VAR.

    The data are standardised. A stack is an (n, m, m) array of matrices, like (a0, ar, ma, chol).
    theta has its free entries, and params has theta and then the regression coefficients.
    """

    white_information: Array  # theta's information if its regressors were independent white noise

    def __init__(self, problem: Standardised) -> None:
        self.problem, self.form = problem, problem.form
        self.size = problem.spec.of_regression.stop  # without the error distribution's parameters
        self.static, self.w = problem.pilot.static, problem.pilot.w
        self.long_var = problem.pilot.long_var(self.form.p + self.form.q)
        self.chol, self.whitener = self.long_var.chol, self.long_var.whitener

    def first_start(self) -> Array:
        """Return parameters from regressions that use the long VAR's residuals as the shocks."""
        raise NotImplementedError

    def fit_ar(self, stacks: Array) -> tuple[Array, Array]:
        """Return the stacks with the best AR parts for their a0 and ma, and their information."""
        raise NotImplementedError

    def params(self, stacks: Array) -> Array:
        """Return the parameters nearest to each stack, (count, size)."""
        raise NotImplementedError

    def information(self, params: Array, known: Array | None = None) -> Array:
        """Return the Gaussian information at params, from any matrix that `fit_ar` gave."""
        raise NotImplementedError

    def with_distribution(self, params: Array) -> Array:
        """Append starting values of the error distribution's parameters, if params lacks them."""
        noise = self.problem.spec.noise
        is_complete = len(params) == self.problem.size
        return params if is_complete else np.append(params, noise.unbounded(noise.start))

    def inverse_hessian(self, params: Array, information: Array | None = None) -> Array:
        """Return the inverse Hessian with which BFGS starts at params."""
        spec, n = self.problem.spec, self.form.size
        information = self.information(params[: self.size], information)
        information[:n, :n] += self._added_information
        inverse = positive_inverse(information)
        if spec.noise.size:  # a guess at their variances, which BFGS corrects
            inverse = scipy.linalg.block_diag(inverse, 30 / self.w.size * np.eye(spec.noise.size))
        return inverse

    @cached_property
    def _added_information(self) -> Array | float:
        """What the prior and the penalty add to the information on theta.

        Where the MA part is zero, the penalty's Hessian is that of `strength` rows of white noise.
        """
        form, prior, penalty = self.form, self.problem.spec.prior, self.problem.spec.penalty
        added = 0.0 if prior is None else prior.quadratic(form)[0]
        if penalty is None:
            return added
        in_ma = form.params_in(*{"ma", "sma"} & set(form.layout))
        weights = in_ma * (penalty.strength / len(self.w)) ** 0.5
        return added + weights[:, None] * self.white_information * weights

    def base_stacks(self, count: int) -> Array:
        """Return `count` stacks whose free coefficients are zero, with the long VAR's sigma."""
        stacks = np.repeat(self.form.offset[None], count, axis=0)
        self.form.split(stacks).chol[:] = self.chol
        return stacks

    @cached_property
    def anchor(self) -> Array:
        """A theta well inside the admissible region."""
        is_exact = self.problem.spec.presample.is_exact
        stack = self.form.fill(parametrisation.anchor(self.form, is_exact))
        self.form.split(stack).chol[:] = self.chol
        return self.form.coordinates(stack)


# Frequencies in (0, pi), dense near zero, where macroeconomic spectra have their sharp peaks.
# Their number and spacing are a judgement. _SHARES are the weights of the midpoint rule.
_NODES = (np.arange(48) + 0.5) / 48
_FREQUENCIES = np.pi * (0.8 * _NODES**2 + 0.2 * _NODES)
_SHARES = (1.6 * _NODES + 0.2) / len(_NODES)


class SpectralApproximation(Approximation):
    """The approximation for affine parametrisations, whose cost does not grow with the sample.

    The long VAR gives the data a spectral factor K(z). With the MA polynomial b(z) fixed, the
    residuals b(z)^-1 a(z) K(z) are linear in the AR part, which least squares over a grid of
    frequencies then finds. The same sums give the Gauss-Newton information matrix.
    """

    def __init__(self, problem: Standardised) -> None:
        super().__init__(problem)
        form, w = self.form, self.w
        self.white_information = np.empty((form.size, form.size))
        is_ar = form.params_in("ar") & ~form.params_in("ma", "chol")
        entries, owners = np.asarray(form.entries, np.intp), np.asarray(form.owners, np.intp)
        template = form.p, form.q, entries, owners, form.weights, is_ar
        self.spectra = Spectra(len(w), self.chol, *template, self.white_information)
        if hrk.needs_shocks(form):
            self.spectra.use_autoregression(self.long_var.ar, _FREQUENCIES, _SHARES)
        else:  # an autoregression needs no grid, which would blur the peaks of trending series
            lags = np.hstack([0 * w, lagged(w, form.p), w])[form.p :]
            self.spectra.use_moments(lags.T @ lags)

    def first_start(self) -> Array:
        """Return the parameters from one round of the Hannan-Rissanen-Kavalieris regressions."""
        form = hrk.feasible_form(self.form, range(self.form.m))[0]
        regressions = hrk.HrkStages(form, self.w, False, self.problem.spec.presample.given)
        e = self.long_var.residuals if hrk.needs_shocks(form) else self.w
        try:
            valid = regressions.valid_rows(e)
            estimate = regressions.admit(*regressions.regress(e, valid)[:2], valid, None)[0]
        except VarmaError:  # too few rows, or fixed values that no inverse filter survives
            return self.params(self.fit_ar(self.base_stacks(1))[0])[0]
        return self.params(form.fill(estimate.theta)[None])[0]

    def params(self, stacks: Array) -> Array:
        problem, form = self.problem, self.form
        params = np.zeros((len(stacks), self.size))
        params[:, : form.size] = form.coordinates(stacks)
        if self.static is not None:
            # Regressors in the equation start with the static regression's long-run effect.
            regression, coefs = problem.spec.regression, np.tile(self.static, (len(stacks), 1, 1))
            coefs[..., regression.k :] = form.split(stacks).ar_at_one @ coefs[..., regression.k :]
            params[:, form.size :] = regression.pack(coefs)
        return params

    def fit_ar(self, stacks: Array) -> tuple[Array, Array]:
        stacks = stacks.copy()
        return stacks, self._information(stacks, regress=True)

    def information(self, params: Array, known: Array | None = None) -> Array:
        n, out = self.form.size, np.zeros((self.size, self.size))
        if known is None:
            known = self._information(self.form.fill(params)[None], regress=False)[0]
        out[:n, :n], out[n:, n:] = known, self.long_var.coefs_information
        return out

    def _information(self, stacks: Array, regress: bool) -> Array:
        """Return each stack's information matrix. With `regress`, fit its AR part in place."""
        out = np.empty((len(stacks), self.form.size, self.form.size))
        status = self.spectra.inform(stacks, out, regress)
        assert not status
        return out


# The largest inverse MA root of the first start: a judgement, which keeps its residuals stable.
_FIRST_MA_RADIUS = 0.9


def approximate(problem: Standardised) -> Approximation:
    """Return the approximation that suits the problem's parametrisation."""
    return (GaussNewton if isinstance(problem.form, Bilinear) else SpectralApproximation)(problem)


class GaussNewton(Approximation):
    """The approximation for seasonal and cointegrated models, by Gauss-Newton steps.

    It works in the time domain, since no grid of frequencies resolves unit roots or seasonal roots.
    Its starts share beta and the regression coefficients of a first estimate, `pilot`.
    """

    def __init__(self, problem: Standardised) -> None:
        super().__init__(problem)
        form, spec = self.form, problem.spec
        self.y = self.w if self.static is None else self.w + problem.x @ self.static.T
        self.given = form.p if form.rank is not None else spec.presample.given
        short_run = [name for name in form.layout if name not in ("alpha", "beta", "chol")]
        is_short_run = form.params_in(*short_run)[:, None, None, None]
        tangent = (form.fill(np.eye(form.size)) - form.offset) * is_short_run
        white = (self.whitener @ tangent @ self.chol).reshape(form.size, form.offset.size)
        self.white_information = len(self.y) * white @ white.T
        ar_blocks = {"ar", "sar", "alpha", "gamma"} & set(form.layout)
        self.is_ar = self._mask(*ar_blocks) & ~self._mask("ma")

        self.pilot: Array = np.zeros(self.size)
        self.pilot[: form.size] = form.coordinates(super().base_stacks(1)[0])
        if isinstance(form, ErrorCorrection):
            self._start_cointegration(form)
        self.pilot = self._step(self.pilot, self.is_ar)[0]

    def first_start(self) -> Array:
        return self._hrk_params.copy()

    def base_stacks(self, count: int) -> Array:
        """Return `count` stacks of the first start, with its free "ar" and "ma" entries zero."""
        stack = self.form.fill(self._hrk_params)
        for name in ("ar", "ma"):
            stack[self.form.spans[name]] = self.form.offset[self.form.spans[name]]
        return np.repeat(stack[None], count, axis=0)

    def params(self, stacks: Array) -> Array:
        params = np.tile(self.pilot, (len(stacks), 1))
        params[:, : self.form.size] = self.form.coordinates(stacks)
        return params

    def fit_ar(self, stacks: Array) -> tuple[Array, Array]:
        steps = (self._step(point, self.is_ar) for point in self.params(stacks))
        points, information = zip(*steps, strict=True)
        return self.form.fill(np.array(points)), np.array(information)

    def information(self, params: Array, known: Array | None = None) -> Array:
        # The information on beta depends on the AR part, which `fit_ar` has since changed.
        if known is None or self.form.rank is not None:
            return self._linearised(params, np.ones(self.size, dtype=bool))[1]
        return known.copy()

    def gauss_newton_matrix(self, params: Array) -> Array:
        """Return the information without its regulariser: singular if params are unidentified."""
        return self.information(params[: self.size]) - self._regulariser

    @cached_property
    def anchor(self) -> Array:
        form = self.form
        if not isinstance(form, ErrorCorrection):
            return super().anchor
        stack = super().base_stacks(1)[0]
        form.beta(stack)[:] = beta = form.beta(form.fill(self.pilot))
        form.alpha(stack)[:] = -0.2 * np.linalg.pinv(beta).T  # beta' y then has inverse roots 0.8
        return form.coordinates(stack)

    @cached_property
    def _hrk_params(self) -> Array:
        """The parameters from a Hannan-Rissanen regression, with the MA factors made invertible."""
        form, noise = self.form, np.nan_to_num(self.long_var.residuals)
        moving = self._mask(*set(form.layout) - {"beta", "chol"})
        stack = form.fill(self._step(self.pilot, moving, noise)[0] if form.q else self.pilot)
        for name in {"ma", "sma"} & set(form.layout):
            lags = stack[form.spans[name]]
            radius = max(polynomials.radius(-lags), _FIRST_MA_RADIUS)
            lags[:] = polynomials.damped(lags, _FIRST_MA_RADIUS / radius)
        return self._step(self.params(stack[None])[0], self.is_ar)[0]

    def _mask(self, *blocks: str) -> Mask:
        """Return a mask of the parameters that enter the named blocks of the stack."""
        return np.pad(self.form.params_in(*blocks), (0, self.size - self.form.size))

    def _start_cointegration(self, form: ErrorCorrection) -> None:
        """Set the pilot's beta by Johansen's method, and its coefs from the differences."""
        spec, x, stack = self.problem.spec, self.problem.x, form.fill(self.pilot)
        lags = max(form.p, min(form.p + 2 * form.q, len(self.long_var.ar)))
        canonical = johansen.canonical_correlations(self.y, x, spec.regression, lags, form.span)
        vectors = canonical.vectors[: form.m, : form.rank]
        form.beta(stack)[:] = vectors @ np.linalg.pinv(form.selector.T @ vectors)
        self.pilot[: form.size] = theta = form.coordinates(stack)

        first, k = int(spec.regression.constant), spec.regression.k
        coefs, changes = np.nan_to_num(spec.regression.pattern), np.diff(x[:, first:k], axis=0)
        coefs[:, first:k] = static_coefficients(np.diff(self.y, axis=0), changes)
        coefs = spec.completed(theta, coefs)
        if first:
            level = (self.y - x[:, 1:k] @ coefs[:, 1:k].T).mean(axis=0) / x[0, 0]
            coefs[:, 0] = level - form.on_common_trends(form.fill(theta), level)
        self.pilot[form.size :] = spec.regression.pack(coefs)

    def _step(self, params: Array, moving: Mask, noise: Array | None = None) -> tuple[Array, Array]:
        """Return params after a Gauss-Newton step in those `moving`, and the information."""
        wanted = moving | (self.form.rank is None)  # see `information`
        gradient, information = self._linearised(params, wanted, noise)
        params, free = params.copy(), moving[wanted]
        params[moving] += positive_inverse(information[free][:, free]) @ gradient[free]
        return params, information

    def _linearised(
        self, params: Array, wanted: Mask, noise: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the gradient and information of the wanted parameters, at the long VAR's sigma.

        Differentiating a(L) (y - B x) = D x + b(L) u gives b(L) du = -dC X - a(L) dB x - dD x,
        where X has the regressors of C = (a0 - I, ar, ma). Any `noise` (T, m) replaces u in X.
        """
        spec, form, x, m = self.problem.spec, self.form, self.problem.x, self.form.m
        # Along any one parameter the matrices are linear, so a unit step gives their derivatives.
        points = np.vstack([params, params + np.eye(self.size)[wanted]])
        (a0, ar, ma, chol), coefs, k = form.blocks(points), spec.coefs(points), spec.regression.k
        lags = np.concatenate([a0[:, None], ar, ma], axis=1).swapaxes(2, 3)
        lags = np.hstack([lags.reshape(len(points), -1, m), coefs[..., k:].swapaxes(1, 2)])
        d_lags, d_coefs, d_chol = (at[1:] - at[0] for at in (lags, coefs[..., :k], chol))
        blocks = Blocks(a0[0], ar[0], ma[0], self.chol)
        ar, ma, _ = blocks.reduced()

        w = self.y - x[:, :k] @ coefs[0, :, :k].T
        of_inputs = x[:, k:] @ blocks.over_a0(coefs[0, :, k:]).T
        ma_side = polynomials.filter_rows(ar[:0], -ar, w) - of_inputs
        ma_side[: self.given] = 0
        u = polynomials.filter_rows(-ma, ma[:0], ma_side)
        of_lags = equation_regressors(w, u if noise is None else noise, form.p, form.q)
        of_mean, d_mean = mean_effects(blocks, x[:, :k], d_coefs)
        regressors, tangent = np.hstack([of_lags, x[:, k:], of_mean]), np.hstack([d_lags, d_mean])
        regressors[: self.given] = 0
        # Sigma's parameters move no residual, and most lags of a seasonal model have no parameter.
        acting, is_used = tangent.any(axis=(1, 2)), tangent.any(axis=(0, 2))
        effects = regressors[:, is_used], tangent[acting][:, is_used]
        jacobian = ResidualJacobian(blocks, *effects, np.ones(len(u), dtype=bool))

        white_d_chol, n = self.whitener @ d_chol, len(d_chol)
        d_sigma = (white_d_chol + white_d_chol.swapaxes(1, 2)).reshape(n, m * m)
        information = len(u) * white_d_chol.reshape(n, m * m) @ d_sigma.T
        information += self._regulariser[wanted][:, wanted]
        information[np.ix_(acting, acting)] += jacobian.matrix()
        gradient = np.zeros(n)
        gradient[acting] = jacobian.transposed_times((u @ self.whitener.T)[None])[0]
        return gradient, information

    @cached_property
    def _regulariser(self) -> Array:
        """A small addition to the information, which is singular in beta where alpha is zero."""
        floor = 1e-8 * np.eye(self.size)
        floor[: self.form.size, : self.form.size] += 1e-4 * self.white_information
        return floor


# The MA parts below are (count, q, m, m) arrays for whitened series, and "roots" are inverse roots.
# The probabilities and moduli are judgements, meant to vary the starts widely.
# The first generation's starts have ma[0] = c I for these c.
SCALAR_MA_STARTS = (0.0, -0.5, -0.9, 0.5, 0.9)
# The modulus of a new inverse root: near enough to 1 to reach a maximum there, yet free to leave.
_NEAR_CIRCLE = 0.95
_KEPT_RADIUS = 0.97  # inverse roots that are kept shrink to this, to start inside the region


class RandomStarts(NamedTuple):
    """The random numbers for one generation of starts, with an entry for each start."""

    ma: Array  # wholly random MA parts
    ranks: list[int]  # which maximum to vary, 0 being the best
    transposed: Mask  # whether the MA polynomial's right null vectors are kept, or its left ones
    pair: list[bool]  # whether the new roots are a complex pair, or one real root
    roots: ComplexArray  # (count, 3): the new roots, and a spare to replace half of an old pair
    vectors: ComplexArray  # (count, 3, q m): their eigenvectors
    priorities: Array  # (count, q m): factors on the old roots' moduli; the smallest are replaced
    jitter: Array  # separates eigenvectors that a restricted template makes parallel


@lru_cache(maxsize=128)
def random_starts(generation: int, count: int, m: int, q: int) -> RandomStarts:
    """Draw a generation's random numbers, seeded by its number so that fits are reproducible."""
    rng = np.random.default_rng([generation, 0])
    pair = (rng.random(count) < 0.6) & (m * q > 1)
    roots = rng.uniform(-0.5, 0.9, (count, 3)).astype(complex)
    roots[:, 0] = rng.choice([_NEAR_CIRCLE, _NEAR_CIRCLE, -_NEAR_CIRCLE], count)
    frequencies = _random_frequencies((pair.sum(),), rng)
    roots[pair, :2] = _NEAR_CIRCLE * np.exp(np.outer(frequencies, [1j, -1j]))
    directions = rng.standard_normal((count, 3, m)).astype(complex)
    directions[pair, :2] = [[1, 1j], [1, -1j]] @ directions[pair, :2]
    vectors = roots[:, :, None, None] ** np.arange(q - 1, -1, -1)[:, None] * directions[:, :, None]
    return RandomStarts(
        _random_ma(count, m, q, rng),
        (rng.geometric(0.6, count) - 1).tolist(),
        rng.random((count, 1, 1, 1)) < 0.5,
        pair.tolist(),
        roots,
        vectors.reshape(count, 3, q * m),
        rng.random((count, q * m)),
        1e-7 * rng.standard_normal((q * m, q * m)),
    )


def _random_ma(count: int, m: int, q: int, rng: np.random.Generator) -> Array:
    """Draw products of q factors I + M z, each M with random eigenvectors and eigenvalues."""
    real_eigenvalues = [-_NEAR_CIRCLE, -0.9, -0.5, 0, 0.5, 0.9]
    block_diagonals = rng.choice(real_eigenvalues, (q, count, m, 1)) * np.eye(m)
    for i in range(0, m - 1, 2):  # half of the 2 x 2 blocks get a complex pair instead
        z = _NEAR_CIRCLE * np.exp(1j * _random_frequencies((q, count), rng))
        pairs = np.array([[-z.real, -z.imag], [z.imag, -z.real]]).transpose(2, 3, 0, 1)
        chosen = rng.random((q, count)) < 0.5
        block_diagonals[chosen, i : i + 2, i : i + 2] = pairs[chosen]
    rotations = np.linalg.qr(rng.standard_normal((q, count, m, m)))[0]
    product = np.zeros((count, q + 1, m, m))
    product[:, 0] = np.eye(m)
    for factor in rotations @ block_diagonals @ rotations.swapaxes(2, 3):
        product[:, 1:] += product[:, :-1] @ factor[:, None]
    return product[:, 1:]


def with_moved_roots(parents: Array, draws: RandomStarts) -> Array:
    """Return the parent MA parts with one root, or a pair, moved close to the unit circle.

    The MA polynomial b(z) is rebuilt from its inverse roots and its null vectors at them: the
    eigenvalues of its companion matrix and the last blocks of the eigenvectors.
    """
    count, _, m, _ = parents.shape
    transposed = draws.transposed[:count]
    parents = np.where(transposed, parents.swapaxes(2, 3), parents)
    values, vectors = np.linalg.eig(polynomials.companion(-parents).swapaxes(1, 2))
    values = values.astype(complex) * np.minimum(1, _KEPT_RADIUS / np.maximum(abs(values), 1e-9))
    vectors = vectors.astype(complex)
    ranks = np.argsort(abs(values) * draws.priorities[:count]).tolist()  # small roots matter least
    # LAPACK lists a conjugate pair together, the upper one first.
    partners = (np.arange(values.shape[1]) + np.sign(values.imag)).astype(int).tolist()
    places = []
    for k in range(count):
        dropped: list[int] = []
        for i in ranks[k]:
            if len(dropped) <= draws.pair[k] and i not in dropped:
                dropped += sorted({i, partners[k][i]})
        places += [(k, old, new) for new, old in enumerate(dropped)]
    start, old, new = np.array(places, dtype=int).reshape(-1, 3).T
    values[start, old], vectors[start, :, old] = draws.roots[start, new], draws.vectors[start, new]
    first_rows = (vectors[:, :m] * values[:, None]) @ np.linalg.inv(vectors + draws.jitter)
    ma = -first_rows.real.swapaxes(1, 2).reshape(parents.shape)
    return np.where(transposed, ma.swapaxes(2, 3), ma)


def _random_frequencies(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Draw frequencies: mostly low, like the dips of macroeconomic spectra, but 20% seasonal."""
    kind, low, season = rng.random((3, *shape))
    return np.pi * np.where(kind < 0.2, np.ceil(5 * season) / 6, low**3)


# The largest inverse roots of a start, and the shares of its distance from the `anchor` that are
# tried in turn. They are judgements: move a start little, but leave BFGS room for its first steps.
_START_MA_RADIUS, _START_AR_RADIUS = 0.97, 0.995
_SHRINK_SHARES = (1, 0.97, 0.9, 0.75, 0.5, 0.25, 0)


class AdmissibleRegion:
    """The parameters that are nearly invertible, and stationary if the likelihood is exact."""

    def __init__(self, approximation: Approximation, problem: Standardised) -> None:
        self.approximation, self.problem, self.form = approximation, problem, problem.form
        self.exact = problem.spec.presample.is_exact

    def point_near(self, params: Array) -> Array:
        """Return a copy of params, moved into the region if it lies outside."""
        objective, form, params = self.problem.loglik.objective, self.form, params.copy()
        if objective.compute(params) == Status.OK:
            return params
        theta = form.coordinates(self.damped_ar(self.damped_ma(form.fill(params)[None]))[0])
        for trial in parametrisation.moved_towards(
            theta, self.approximation.anchor, _SHRINK_SHARES
        ):
            params[: form.size] = trial
            if objective.compute(params) == Status.OK:
                break
        return params

    def damped_ma(self, stacks: Array) -> Array:
        """Impose the form's restrictions on stacks, and shrink inverse MA roots if too large."""
        return self._damped(self._projected(stacks), "ma", -1, _START_MA_RADIUS)

    def damped_ar(self, stacks: Array) -> Array:
        """Shrink the inverse AR roots of stacks that obey the restrictions, if too large."""
        for block in sorted({"ar", "sar"} & set(self.form.layout)):
            stacks = self._damped(stacks, block, 1, _START_AR_RADIUS)
        return stacks

    def reflected(self, params: Array, exactly: bool = True) -> Array | None:
        """Return params with the MA roots inside the unit circle reflected to the outside.

        Return None if there are none, or if that breaks a restriction or, with `exactly`, changes
        the likelihood. A conditional or penalised likelihood always gives None.
        """
        may_cross = self.exact and self.problem.spec.penalty is None
        reflection = self.form.mirrored(self.form.fill(params)) if may_cross else None
        if reflection is None or (exactly and not reflection[1]):
            return None
        return self._with_stack(reflection[0], params)

    def _with_stack(self, stack: Array, params: Array) -> Array | None:
        """Return params with the theta of this stack, or None if it breaks the restrictions."""
        theta = self.form.coordinates(stack)
        if abs(self.form.fill(theta) - stack).max() > 1e-7 * abs(stack).max():
            return None
        return np.concatenate([theta, params[len(theta) :]])

    def normalised(self, params: Array) -> Array:
        """Make the model invertible and chol's diagonal positive, if the restrictions allow."""
        if (reflected := self.reflected(params)) is not None:
            params = reflected
        stack = self.form.fill(params)
        chol = self.form.split(stack).chol
        if (np.diagonal(chol) >= 0).all():
            return params
        chol *= np.sign(np.diagonal(chol))
        flipped = self._with_stack(stack, params)
        return params if flipped is None else flipped

    def are_normalised(self, points: Array) -> Mask:
        """Return a mask of the points that are invertible and have a positive chol diagonal."""
        blocks = self.form.blocks(points)
        is_positive = (np.einsum("nii->ni", blocks.chol) >= 0).all(axis=1)
        return is_positive & (polynomials.radii(-blocks.over_a0(blocks.ma), 1) <= 1)

    def is_acceptable(self, params: Array) -> bool:
        """Return False if conditional residuals explode, which gives narrow, spurious maxima."""
        return self.exact or self.form.reduced(params).zero_radius < 1 + 1 / len(self.problem.y)

    def _projected(self, stacks: Array) -> Array:
        return self.form.fill(self.form.coordinates(stacks))

    def _damped(self, stacks: Array, block: str, sign: int, limit: float) -> Array:
        """Scale lag j by c^j so that no inverse root exceeds `limit`. `sign`: AR 1, MA -1."""
        lags = side = stacks[:, self.form.spans[block]]
        if self.form.has_a0 and block != "sar":
            lags = np.linalg.inv(self.form.split(stacks).a0)[:, None] @ side
        radii = polynomials.radii(sign * lags, limit)
        if (radii == limit).all():
            return stacks
        side[:] = polynomials.damped(side, limit / radii)
        return self._projected(stacks)
