"""Identification of structural shocks: the base class `Scheme`, and the point-identified ones."""

import inspect
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma import _polynomials as polynomials
from varma._errors import (
    ArgumentError,
    ArgumentTypeError,
    DataError,
    ModelError,
    UnitRootWarning,
    VarmaError,
    warn,
)
from varma._parallel import failure_reason
from varma._types import Array
from varma.data import dates
from varma.estimation.applied import AppliedVarma
from varma.estimation.notes import is_near
from varma.model.model import Model, model_of
from varma.model.reduced_form import Blocks
from varma.structural.draws import (
    DrawnSample,
    Draws,
    ShockCovariance,
    median,
    whole_errors,
)
from varma.structural.rotations import RotationSearch

# The number of admissible rotations to draw at the estimate: the default of `draws`.
AT_ESTIMATE = 1000
# `central` compares responses up to this step. A judgement: five years of quarterly data.
_MEDIAN_TARGET_STEPS = 20


def unit_variance(impact: Array, sigma: Array) -> Array:
    """Scale each column s of an impact matrix to a shock of unit variance: s' sigma^-1 s = 1."""
    impact = np.broadcast_to(impact, (*sigma.shape[:-1], impact.shape[-1]))
    return impact / np.sqrt((impact * np.linalg.solve(sigma, impact)).sum(axis=-2, keepdims=True))


class NoRotationError(ModelError):
    """No rotation meets the restrictions at the estimate, although one may at posterior draws."""


class Scheme:
    """A rule for the impact matrix B in u_t = B e_t. By default, each series has one shock e."""

    phrase = ""  # describes the identification in a caption
    size_phrase = "one standard deviation"  # describes the size of the shocks
    caveat = ""  # a note for results that show only the `central` one of many impact matrices
    band_caveat = ""  # a note on the bands
    takes_ordering = False
    takes_volatility = False  # whether the scheme has a changing volatility of its own
    may_reflect = False  # whether it may move MA roots inside the unit circle
    # Whether `errors` is overridden. Its draws then share the fit's imputation of missing values.
    has_own_errors = False
    is_correlated = False  # whether the shocks are correlated, so that their effects do not add up
    is_set = False  # whether the shocks are set-identified: a model admits many impact matrices
    is_weighted = False  # whether those matrices carry importance weights
    search: RotationSearch | None = None  # the search for rotations at the estimate
    # The data whose residuals identify the shocks, if any do. `impact` reads them in `draw.sample`.
    sample: AppliedVarma | None = None

    def __init__(self, applied: AppliedVarma, shocks: Any, order: list[int]) -> None:
        """`shocks` is the user's argument, and `order` their ordering= as positions of series."""
        self.applied, self.order, self.shock_size = applied, order, ShockCovariance(applied)
        self.labels: list[Hashable] = list(applied.dataset.sample.names)
        # The series to which each shock belongs; None if the shocks belong to no series.
        self.series: list[int] | None = list(range(len(self.labels)))

    @property
    def volatility_phrase(self) -> str:
        """A sentence on which volatility the shocks have, if it changes over time."""
        if not self.applied.distribution.is_changing:
            return ""
        index, row = self.applied.dataset.sample.index, self.shock_size.row
        when = "the sample's average" if row is None else f"that of {dates.label(index[row])}"
        return f"The volatility is {when}."

    def impact(self, draw: Draws) -> Array:
        """Return the (..., m, shocks) impact matrix of one draw or many, or raise a ModelError."""
        raise NotImplementedError

    def identified(self, draws: Draws, rng: np.random.Generator, failures: list[str]) -> Draws:
        """Give each draw one impact matrix. Drop any that has none, and note why in `failures`."""
        with suppress(ModelError, DataError):  # if the batch fails, each draw is tried alone
            return draws._replace(impact=self.impact(draws))
        impacts = {}
        for i in range(draws.n):
            try:
                impacts[i] = self.impact(draws.part(i))
            except (ModelError, DataError) as error:
                failures.append(failure_reason(error))
        kept = draws.part(np.array(list(impacts), dtype=np.intp))
        shape = len(impacts), self.applied.spec.form.m, len(self.labels)
        return kept._replace(impact=np.reshape(list(impacts.values()), shape))

    def accepted(self, draws: Draws, rng: np.random.Generator, search: RotationSearch) -> Draws:
        """Return the admissible pairs of a posterior draw and an impact matrix.

        Under set identification a draw recurs in proportion to the share of rotations it admits.
        """
        return self.identified(draws, rng, [])

    def central(self, draws: Draws) -> Draws:
        """Return the draw whose responses are nearest to the pointwise medians (Fry and Pagan)."""
        responses = draws.model.responses(_MEDIAN_TARGET_STEPS, draws.impact)
        spread = responses.std(axis=0)
        deviations = (responses - median(responses, draws.weights)) / np.where(spread, spread, 1)
        return draws.part(int((deviations**2).sum(axis=(1, 2, 3)).argmin()))

    def estimate(self) -> Draws:
        """Return the estimate as a batch of one draw, not yet identified."""
        draws = Draws.of(self.shock_size, self.applied.params[None])
        if self.sample is None:
            return draws
        errors = self.shock_size.residuals(self.sample)
        return draws._replace(sample=DrawnSample.of_data(errors[None]))

    def with_samples(self, draws: Draws, rng: np.random.Generator) -> Draws:
        """Give draws that have no sample of their own the residuals of the data, if any are needed.

        Exponential weights on the rows (the Bayesian bootstrap) supply the sampling error of the
        residuals' moments.
        """
        if self.sample is None or draws.sample is not None:
            return draws
        errors = self.shock_size.residuals_of_draws(self.sample, draws.params)
        weights = rng.exponential(size=errors.shape[:-1])
        return draws._replace(sample=DrawnSample.of_data(errors, weights))

    def at_estimate(
        self, rng: np.random.Generator, count: int = AT_ESTIMATE, enough: int = AT_ESTIMATE
    ) -> tuple[Draws, Draws]:
        """Identify the estimate. Return a representative draw, and the batch of admissible ones.

        A set-identified scheme seeks `count` rotations, but settles for `enough` if they are rare.
        """
        draws = self.estimate()
        draws = draws._replace(impact=self.impact(draws.part(0))[None])
        return draws.part(0), draws

    def model_of(self, draw: Draws) -> Model:
        """Return one draw's model as users see it, with a0 = I."""
        (ar, ma, _), spec = draw.model, self.applied.spec
        blocks = Blocks(np.eye(spec.form.m), ar, ma, draw.model.chol)
        return model_of(blocks, spec.mean_and_intercept(draw.params)[0], spec.form.unit_roots)

    def errors(self, applied: AppliedVarma, draw: Draws) -> Array:
        """Return one draw's (T, m) errors u_t. `applied` has the draw's parameters."""
        return whole_errors(applied)

    def shocks(self, draw: Draws, errors: Array) -> Array:
        """Recover the (..., T, shocks) structural shocks by GLS of the errors on their impacts."""
        impact, sigma = draw.impact, draw.model.sigma
        whitener = np.linalg.inv(draw.model.chol)
        if np.any(
            np.linalg.matrix_rank(whitener @ unit_variance(impact, sigma)) < impact.shape[-1]
        ):
            raise ModelError("The columns of shocks are linearly dependent. Drop a redundant one.")
        return errors @ (np.linalg.pinv(whitener @ impact) @ whitener).swapaxes(-1, -2)


class UnitErrors(Scheme):
    """Forecast error impulse responses: each shock is a change of 1 in one error u_t."""

    size_phrase = "the given impact"

    def __init__(self, applied: AppliedVarma, shocks: Any, order: list[int]) -> None:
        super().__init__(applied, shocks, order)
        self.matrix: Array = np.eye(len(self.labels))

    def impact(self, draw: Draws) -> Array:
        return np.broadcast_to(self.matrix, (*draw.weights.shape, *self.matrix.shape))


def _labelled_impacts(
    name: str, impacts: Any, series: Sequence[Hashable], error: type[VarmaError]
) -> tuple[Array, list[Hashable]]:
    """Return a user's impacts as a matrix, and the shocks' names. `name` is for the `error`.

    Labelled rows are matched by name, and are zero if left out.
    """
    if isinstance(impacts, Mapping | pd.Series):
        impacts = pd.Series(impacts).to_frame(getattr(impacts, "name", None) or "shock1")
    given, m = np.atleast_1d(check.floats(name, impacts, error=error)), len(series)
    if isinstance(impacts, pd.DataFrame):
        matrix, labels = np.zeros((m, impacts.shape[1])), list(impacts.columns)
        matrix[check.labelled("series", impacts.index, series)] = given
    elif given.ndim > 2 or len(given) != m or not given.size:
        raise error(f"{name} has the shape {given.shape}, but must have {m} rows.")
    else:
        matrix = given.reshape(m, -1)
        labels = [f"shock{j + 1}" for j in range(matrix.shape[1])]
    if not matrix.any(axis=0).all():
        raise error(f"A column of {name} is all zeros. Drop it.")
    return matrix, labels


class Given(UnitErrors):
    """The user's own impacts."""

    band_caveat = "They have no width on impact, since given impacts count as known."

    def __init__(self, applied: AppliedVarma, shocks: Any, order: list[int]) -> None:
        super().__init__(applied, shocks, order)
        self.matrix, self.labels = _labelled_impacts("shocks", shocks, self.labels, ArgumentError)
        self.series = None


class OwnRule(Scheme):
    """The user's function of a model and its residuals, which is called for each draw."""

    phrase, size_phrase = "identified by a function", "the function's impact"
    sample: AppliedVarma

    def __init__(self, applied: AppliedVarma, shocks: Any, order: list[int]) -> None:
        super().__init__(applied, shocks, order)
        self.function, self.sample, self.series = shocks, applied.on_sample(), None
        try:
            inspect.signature(shocks).bind("model", "residuals")
        except TypeError:
            raise ArgumentTypeError(
                "A function as shocks must take (model, residuals), and return the impact matrix."
            ) from None
        self.labels = self._called(self.estimate().part(0))[1]

    def _called(self, draw: Draws) -> tuple[Array, list[Hashable]]:
        """Call the function with the complete residuals, each under the date that it came from."""
        assert draw.sample is not None
        (errors, rows, _, _), data = draw.sample, self.sample.dataset.sample
        (kept,) = np.nonzero(~np.isnan(errors).any(axis=1) & (rows >= 0))
        kept = kept[rows[kept].argsort(kind="stable")]
        impacts = self.function(
            self.model_of(draw), data.frame(errors[kept], data.index[rows[kept]])
        )
        if impacts is None:
            raise ArgumentTypeError("The function returned None. Return the impact matrix.")
        return _labelled_impacts("the function's result", impacts, data.names, ModelError)

    def impact(self, draw: Draws) -> Array:
        if draw.params.ndim > 1:
            raise ModelError("The function takes one draw at a time.")  # see `identified`
        matrix, labels = self._called(draw)
        if labels != self.labels:
            raise ArgumentError("The function must return the same shocks in every draw.")
        return matrix

    def with_samples(self, draws: Draws, rng: np.random.Generator) -> Draws:
        """Resample the data's rows, since the function takes no weights."""
        if draws.sample is not None:
            return draws
        errors = self.shock_size.residuals_of_draws(self.sample, draws.params)
        rows = rng.integers(errors.shape[1], size=errors.shape[:-1])
        sample = DrawnSample.of_data(np.take_along_axis(errors, rows[..., None], 1))
        return draws._replace(sample=sample._replace(rows=rows))


class Cholesky(Scheme):
    """Recursive identification: the impact matrix is lower triangular in the chosen order."""

    phrase = "identified recursively (Cholesky)"
    takes_ordering = True

    def impact(self, draw: Draws) -> Array:
        back = np.argsort(self.order)  # restores the order of the data
        return draw.model.reordered(self.order).chol.take(back, -2).take(back, -1)


_NO_LONG_RUN = (
    "Long-run restrictions need a stationary model. Difference the series, or fit their levels by "
    "varma.fit with rank= and no method."
)


def require_long_run(applied: AppliedVarma) -> None:
    """Refuse an estimate without finite long-run effects, and warn of an AR root near 1."""
    imposed, rows = applied.spec.form.unit_roots or 0, applied.estimation.observations
    poles = polynomials.without_unit_roots(polynomials.inverse_roots(applied.reduced.ar), imposed)
    if abs(poles).max(initial=0) >= 1 - polynomials.ON_CIRCLE:
        raise ModelError(_NO_LONG_RUN)
    if not imposed and is_near(abs(poles - 1), rows).any():
        warn(
            f"Long-run restrictions act on the summed responses, which an AR root that {rows} "
            "observations can hardly tell from 1 leaves undetermined. Difference the series that "
            "trend, or fit their levels by varma.fit with rank= and no method.",
            UnitRootWarning,
        )


class LongRun(Scheme):
    """Blanchard and Quah's identification: the matrix of summed responses is lower triangular.

    With unit roots, the shocks are King, Plosser, Stock and Watson's permanent and transitory ones.
    """

    phrase = "identified by long-run restrictions"
    takes_ordering = True

    def __init__(self, applied: AppliedVarma, shocks: Any, order: list[int]) -> None:
        super().__init__(applied, shocks, order)
        self.trends = applied.spec.form.unit_roots or 0  # the number of common trends
        if self.trends:
            counts = {"permanent": self.trends, "transitory": len(self.labels) - self.trends}
            self.labels = [f"{kind}{j + 1}" for kind, count in counts.items() for j in range(count)]
            self.series = None
        else:
            require_long_run(applied)

    def impact(self, draw: Draws) -> Array:
        ar, model, back = draw.model.ar, draw.model.reordered(self.order), np.argsort(self.order)
        if self.trends:
            return model.permanent_impact(self.trends).take(back, -2)
        if not polynomials.are_stable(ar if ar.ndim == 4 else ar[None]).all():
            raise ModelError(_NO_LONG_RUN)
        return model.long_run_impact().take(back, -2).take(back, -1)


class Generalised(Scheme):
    """Pesaran and Shin's shocks: each is the Cholesky shock of its series, ordered first."""

    phrase = "generalised (Pesaran and Shin)"
    is_correlated = True

    def impact(self, draw: Draws) -> Array:
        return draw.model.sigma / draw.model.scale[..., None, :]

    def shocks(self, draw: Draws, errors: Array) -> Array:
        return errors / draw.model.scale


@dataclass(frozen=True)
class MaxShare:
    """Identify the one shock with the largest share in a series' forecast error variance.

    Parameters
    ----------
    series
        The name of the series. The shock is named after it.
    horizon
        The forecast horizon, as in `Fit.fevd`: the errors are those of the steps 0..horizon - 1.
    levels, cumulative
        Take the variance that `Fit.fevd` decomposes with these arguments. By default it is that of
        the series as it is modelled.

    Notes
    -----
    Let P be the Cholesky factor of sigma, and R the (horizon, m) responses of the series to the
    Cholesky shocks. The impact is P q, where q is the eigenvector of R'R with the largest
    eigenvalue. Its sign makes the sum of the responses R q positive.

    References
    ----------
    - Lütkepohl, H. (2005). *New Introduction to Multiple Time Series Analysis*. Springer. For the
      forecast error variance decomposition.

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
    >>> fit.fevd(20, varma.MaxShare("infl", 20)).sel(horizon=20, variable="infl").round(2).item()
    0.99
    """

    series: Hashable
    horizon: int
    _: KW_ONLY
    levels: bool = False
    cumulative: bool = False


class LargestShare(Scheme):
    """The scheme for `MaxShare`, after Uhlig (2003) and Francis, Owyang, Roush, DiCecio (2014)."""

    def __init__(self, applied: AppliedVarma, shocks: MaxShare, order: list[int]) -> None:
        super().__init__(applied, shocks, order)
        self.target = check.position("series", shocks.series, self.labels)
        self.horizon = check.count("horizon", shocks.horizon, 1)
        size = 4000 * self.horizon * len(self.labels) ** 2  # 4 arrays for the default 1000 draws
        check.affordable(f"horizon={self.horizon}", size, "Take a shorter horizon.")
        flags = check.flag("levels", shocks.levels), check.flag("cumulative", shocks.cumulative)
        self.difference = applied.dataset.response_polynomial(self.target, *flags)
        self.series, self.labels = [self.target], [self.labels[self.target]]
        self.phrase = f"which explains most of that series' variance at horizon {self.horizon}"

    def impact(self, draw: Draws) -> Array:
        chol = draw.model.chol
        responses = draw.model.responses(self.horizon - 1, chol)[..., [self.target], :]
        responses = polynomials.undifferenced(responses, [self.difference])
        paths = responses[..., 0, :].swapaxes(-1, -2)  # R' in the notes of `MaxShare`
        column = np.linalg.eigh(paths @ paths.swapaxes(-1, -2))[1][..., -1:]
        total = (column * paths).sum(axis=(-2, -1), keepdims=True)
        return chol @ (column * np.where(total < 0, -1.0, 1.0))
