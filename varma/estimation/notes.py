"""The warnings ("notes") on an estimate's roots, number of parameters and convergence.

Here the poles and the zeros are the inverse roots of the AR and the MA polynomial.
`rows` is the number of observations T, and `unit_roots` the number that cointegration imposes.
"""

from collections.abc import Iterator

import numpy as np

from varma import _errors as errors
from varma import _polynomials as polynomials
from varma._types import Array, ComplexArray, Mask
from varma.estimation.estimate import Note
from varma.model import moments
from varma.model.parametrisation import Parametrisation
from varma.model.reduced_form import Reduced
from varma.model.seasonal import Seasonal
from varma.model.specification import Specification

# Quantiles of the Dickey-Fuller distribution, that of T (1 - rho) for an estimated unit root rho.
# The median with a constant is about 5, so a smaller value is typical of a unit root.
DF_MEDIAN = 5.0
# The asymptotic 5% critical values, with a constant and with a trend. Below them a unit root is not
# rejected.
DF_CRITICAL, DF_CRITICAL_WITH_TREND = 14.1, 21.8
# Shorter samples count as this long (a judgement), or most roots would pass for unit roots.
_MIN_ROWS = 50


def is_near(distance: Array | float, rows: int, quantile: float = DF_MEDIAN) -> Mask:
    """Return whether inverse roots this far from the unit circle (or 1) pass for unit roots."""
    return np.less(distance, near_distance(rows, quantile))


def near_distance(rows: int, quantile: float = DF_MEDIAN) -> float:
    """Return the distance below which an inverse root passes for a unit root: quantile / T."""
    return quantile / max(rows, _MIN_ROWS)


def is_on_circle(radius: float, rows: int) -> bool:
    """Return whether an inverse MA root of this modulus is within 1 / rows of the unit circle.

    Then over a third (1 / e) of an error in the presample shocks remains at the sample's end.
    """
    return bool(is_near(1 - radius, rows, 1.0))


def persistent(model: Reduced, rows: int, unit_roots: int | None = None) -> Iterator[Note]:
    """Yield a note if an AR root is explosive or close to a unit root.

    This serves estimators that assume stationarity. It ignores a stationary root that an MA root
    cancels.
    """
    if is_near(1 - polynomials.radius(model.ar, unit_roots or 0), rows):
        zeros = polynomials.inverse_roots(-model.ma)
        poles, cancelled = _cancelled_poles(model, zeros, rows, unit_roots)
        poles = poles[~cancelled | (abs(poles) >= 1)]
        yield from _near_unit_root(poles, len(model.sigma), rows, unit_roots)


def heavy_tails(nu: Array) -> Iterator[Note]:
    """Yield a note if t shocks have barely more than 2 degrees of freedom, given as nu[0].

    The variance of a t distribution is nu / (nu - 2) times its squared scale.
    """
    if len(nu) and nu[0] < 2.5:  # a judgement: the variance is then over 5 squared scales
        yield Note(
            errors.IdentificationWarning,
            f"The shocks have only {nu[0]:.2f} degrees of freedom, so their variance is poorly "
            "determined, and a shock of one standard deviation is far larger than a usual one. "
            "Use size='unit' for responses. If the volatility changes, use noise='t-garch'.",
        )


# An AR root is clearly explosive if its powers grow this much over the sample: a judgement.
_EXPLOSIVE_GROWTH = 5


def are_explosive(ar: Array, rows: int) -> Mask:
    """Mark the models among `ar` (n, p, m, m) that are clearly explosive over so many rows."""
    limit = _EXPLOSIVE_GROWTH ** (1 / rows)
    return polynomials.radii(ar, limit) > limit


def explosive(model: Reduced, rows: int) -> Iterator[Note]:
    """Yield a note if an AR root is clearly explosive, for estimators that allow unit roots."""
    # First test an impulse response, which is far cheaper than a large model's eigenvalues.
    pulse = np.zeros((rows, len(model.sigma)))
    pulse[0] = model.scale
    has_grown = not abs(model.driven_by(pulse)[-1] / model.scale).max() < 1
    if has_grown and (radius := model.pole_radius) > _EXPLOSIVE_GROWTH ** (1 / rows):
        yield Note(
            errors.UnitRootWarning,
            "The estimate is not stationary, but explosive: it has an AR root of "
            f"{_describe_modulus(radius)}, so distant forecasts and responses grow without bound. "
            "Take logs of a series that grows, set outliers to NaN, or impose unit roots by "
            "varma.fit with rank= and no method.",
        )


def left_out(counted: Mask, presample: int) -> Iterator[Note]:
    """Yield a note of how many rows after the first `presample` a regression has not `counted`."""
    if count := int((~counted[presample:]).sum()):
        yield Note(
            errors.VarmaWarning,
            f"Least squares leaves out {count} row{'s' * (count > 1)} for lack of a value or a "
            f"lag, and uses {counted.sum()}. Forecasts and shocks still use every observed value.",
        )


def _near_unit_root(
    poles: ComplexArray, m: int, rows: int, unit_roots: int | None
) -> Iterator[Note]:
    """Yield a note if the largest of these poles is outside, on or near the unit circle."""
    radius = abs(poles).max(initial=0)
    remedy = "Consider differencing, or a cointegrated model by varma.fit with rank= and no method."
    if unit_roots is not None:
        remedy = "That is beyond the unit roots of this rank. "
        remedy += "Lower it, or difference" if unit_roots < m else "Difference"
        remedy += " a series that is I(2) before you pass it."
    if radius >= 1 - polynomials.ON_CIRCLE:
        text = f"The estimate is not stationary: it has an AR root of {_describe_modulus(radius)}."
        yield Note(errors.UnitRootWarning, f"{text} {remedy}")
    elif is_near(1 - radius, rows):
        yield Note(
            errors.UnitRootWarning,
            f"The estimate has an AR root of {_describe_modulus(radius)}, which {rows} "
            f"observations can hardly tell from a unit root. {remedy}",
        )


def _describe_modulus(radius: float) -> str:
    """Format a root's modulus for a message, given the modulus of its inverse."""
    return f"modulus {1 / radius:.4f} (companion eigenvalue {radius:.4f})"


def poor_mean(loss: float, remedy: str) -> Iterator[Note]:
    """Yield a note if subtracting the sample mean fits much worse than an intercept would.

    `loss` is the difference of the log-likelihoods, and `remedy` the call to recommend. No function
    of the coefficients can differ between the two fits by more than sqrt(2 loss) standard errors.
    """
    if loss > 1:  # a judgement: up to 1.4 standard errors are tolerated
        yield Note(
            errors.UnitRootWarning,
            "On data as persistent as these, a fit around the sample mean is far from least "
            f"squares with an intercept: its log-likelihood is {loss:.1f} lower, and its responses "
            f"can differ widely. Use {remedy}.",
        )


def roots(spec: Specification, theta: Array, rows: int) -> Iterator[Note]:
    """Yield notes on MA roots on or inside the unit circle, AR roots near it, and cancellation."""
    model, unit_roots = spec.form.reduced(theta), spec.form.unit_roots
    zeros = polynomials.inverse_roots(-model.ma)
    ma_radius = abs(zeros).max(initial=0)
    if ma_radius > 1 + 0.05 / rows:  # a judgement: errors then grow by over 5% within the sample
        yield Note(
            errors.InvertibilityWarning,
            f"The estimate has an MA root of {_describe_modulus(ma_radius)}, inside the unit "
            "circle, so its shocks are not the prediction errors. An exact fit with free MA "
            "coefficients has no such root; see also fit.model.invertible(). If the root is not "
            "one that you fixed, forecasts can diverge: use method='penalised'.",
        )
    elif spec.penalty is None and is_on_circle(ma_radius, rows):
        advice = _advice_on_circle(spec.form, theta, rows)
        if unit_roots is not None:
            advice += (
                " Such a root can also stand in for a cointegrating relation, so do not trust beta."
            )
        yield Note(
            errors.InvertibilityWarning,
            f"The estimate has an MA root on the unit circle, as far as {rows} observations can "
            f"tell. {advice}",
        )
    poles, cancelled = _cancelled_poles(model, zeros, rows, unit_roots)
    yield from _near_unit_root(poles[~cancelled], spec.form.m, rows, unit_roots)
    if cancelled.sum() >= _pairs_to_cancel(spec.form):
        pole = 1 / max(poles[cancelled], key=abs)
        shown = f"{pole.real:.3f}" + (f" +/- {abs(pole.imag):.3f}i" if pole.imag else "")
        prune = ", or drop the insignificant coefficients with fit.prune()" * (spec.prior is None)
        yield Note(
            errors.IdentificationWarning,
            f"An AR and an MA root nearly cancel at {shown}, so the coefficients are poorly "
            f"determined, though forecasts are not harmed. Lower the orders{prune}.",
        )


def _advice_on_circle(form: Parametrisation, theta: Array, rows: int) -> str:
    """Say what an MA root on the unit circle means in this form, and what to do about it."""
    if not form.params_in(*{"ma", "sma"} & set(form.layout)).any():
        return "The fixed values put it there."
    if isinstance(form, Seasonal):
        radius = polynomials.radius(-form.fill(theta)[form.spans["sma"]]) ** (1 / form.period)
        if is_on_circle(radius, rows):
            return (
                "It lies in the seasonal factor, which says that a seasonal pattern is fixed: use "
                "the dummies of seasonal=True in the place of seasonal_order. To keep the factor, "
                "whose forecasts can diverge there, use method='penalised'."
            )
    if form.m == 1:
        return (
            "That is legitimate if the series is over-differenced or seasonally adjusted, but the "
            "MA coefficients' standard errors do not hold there. If it is neither, lower the "
            "orders or use method='penalised'."
        )
    return (
        "With several series that is usually a spurious peak of the likelihood: its forecasts can "
        "diverge as data are added, and its standard errors do not hold. Use method='penalised', "
        "which keeps MA roots off the circle."
    )


def _pairs_to_cancel(form: Parametrisation) -> float:
    """Return how many pairs of roots must cancel before the form's coefficients are unidentified.

    Where equations share one MA coefficient, a factor must cancel in all of them. Otherwise,
    removing a factor mixes the equations, which zeros among the MA coefficients rule out.
    """
    entries = np.bincount(form.owners, minlength=form.size)[form.params_in("ma")]
    if len(entries) and entries.min() > 1:
        return int(entries.min())
    is_free = form.free[form.spans["ma"]]
    return np.inf if (is_free.any(axis=2) & ~is_free.all(axis=2)).any() else 1


def _cancelled_poles(
    model: Reduced, zeros: ComplexArray, rows: int, unit_roots: int | None
) -> tuple[ComplexArray, Mask]:
    """Return the poles other than imposed unit roots, and which of them a zero nearly cancels.

    With several series, a pole and a zero at the same point need not cancel. They do if the pole's
    term in the impulse responses, R pole^k with the residue R, is too small to detect.
    """
    poles = polynomials.inverse_roots(model.ar)
    if not (near := _has_nearby_zero(poles, zeros, rows)).any():
        kept = np.argsort(abs(poles - 1))[unit_roots or 0 :]
        return poles[kept], near[kept]
    chol = model.chol
    ar, ma = (np.linalg.solve(chol, lags @ chol) for lags in (model.ar, model.ma))
    transition, gain = moments.innovation_form(ar, ma)
    poles, vectors = np.linalg.eig(transition)
    near, kept = _has_nearby_zero(poles, zeros, rows), np.argsort(abs(poles - 1))[unit_roots or 0 :]
    inputs = np.linalg.pinv(vectors) @ gain
    residue = np.linalg.norm(vectors[: len(chol)], axis=0) * np.linalg.norm(inputs, axis=1)
    # The left side is like a squared t-ratio of R. The bound of 20 is a judgement.
    return poles[kept], (near & (rows * residue**2 / _pole_variance(poles, rows) < 20))[kept]


def _pole_variance(poles: ComplexArray, rows: int) -> Array:
    """Return roughly T times the variance of each pole's estimate.

    For an AR(1) that is 1 - pole^2. The term 4 / T, a judgement, keeps it positive at a unit root.
    """
    return abs(1 - abs(poles) ** 2) + 4 / rows


def _has_nearby_zero(poles: ComplexArray, zeros: ComplexArray, rows: int) -> Mask:
    """Return a mask of the poles that have a zero within 3 standard errors, and within 0.1.

    Poles and zeros at the origin only pad the polynomials, and are ignored. All four thresholds are
    judgements.
    """
    distance = abs(poles[:, None] - zeros[abs(zeros) > 1e-6]).min(axis=1, initial=np.inf)
    limit = np.minimum(0.1, 3 * np.sqrt(_pole_variance(poles, rows) / rows))
    return (abs(poles) > 1e-3) & (distance < limit)


def ridge(spec: Specification, names: str) -> Note:
    """Return the note that the likelihood is flat along a combination of the named parameters."""
    other = "set one of those parameters with fixed="
    if spec.form.q and spec.penalty is None:  # only then would the penalty change the fit
        other = "use an echelon form with method='penalised'"
    return Note(
        errors.IdentificationWarning,
        f"The likelihood has a ridge: it is nearly flat along a combination of {names}, which may "
        f"grow without bound. Lower the orders, or {other}.",
    )


def size(parameters: int, values: int) -> Iterator[Note]:
    """Yield a note if there are fewer than five observed values per parameter (a rule of thumb)."""
    if values < 5 * parameters:
        yield Note(
            errors.SmallSampleWarning,
            f"There are {parameters} parameters for {values} observed values, so the fit follows "
            "the noise and its standard errors are too small. Lower the orders or add data.",
        )


def unfinished(converged: bool, exhausted: bool, maxiter: int, remedy: str) -> Iterator[Note]:
    """Yield a note on why the optimiser has not converged. `exhausted` means it hit maxiter."""
    if not converged:
        cause = (
            f"it reached the iteration limit of {maxiter}. Raise maxiter."
            if exhausted
            else "no step raises the likelihood, yet the point is not a local maximum. The "
            f"likelihood may be highest on the boundary of the parameter space. {remedy}"
        )
        yield Note(errors.ConvergenceWarning, f"The optimiser has not converged: {cause}")


def runaway() -> Note:
    """Return the note that the unpenalised likelihood of a fit with an MA part keeps rising."""
    return Note(
        errors.ConvergenceWarning,
        "The optimiser has not converged: the likelihood keeps rising along a ridge or towards the "
        "unit circle, where more iterations do not help and forecasts can diverge. Use "
        "method='penalised', or lower the orders.",
    )


def stopped(notes: tuple[Note, ...]) -> tuple[Note, ...]:
    """Replace any note on convergence by the note that the likelihood was losing precision."""
    text = (
        "The optimiser has not converged: the likelihood rises along a ridge, to where it cannot "
        "be computed precisely. Lower the orders, or use method='penalised', rank= or a prior."
    )
    kept = (note for note in notes if note.category is not errors.ConvergenceWarning)
    return (*kept, Note(errors.ConvergenceWarning, text))
