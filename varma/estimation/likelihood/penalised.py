"""Penalised maximum likelihood, and the default estimator that is built on it.

With several series, the highest peak of the likelihood usually has MA roots on the unit circle. It
fits a narrow dip of the sample's spectrum, and its forecasts can diverge on new data. The `Penalty`
removes such peaks. It does not grow with the sample, so the penalised estimate has the asymptotic
distribution of the maximum likelihood one.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

from varma._errors import IdentificationWarning, VarmaError
from varma._parallel import estimating
from varma._types import Array
from varma.estimation.estimate import Estimate
from varma.estimation.likelihood.ml import Starts, estimate_ml
from varma.estimation.likelihood.starts import SCALARS
from varma.estimation.optimise.schedule import MAXITER
from varma.estimation.regression import long_var
from varma.estimation.regression.least_squares import static_coefficients
from varma.estimation.unit_roots import LIKELY, is_near
from varma.model.specification import Penalty, Specification

Names = Sequence[Hashable] | None


@estimating()
def with_penalty(spec: Specification, y: Array, x: Array) -> Specification:
    """Return the specification with the penalty for these data, or none if it has no MA part.

    The pilot covariance is that of a long VAR's residuals. It does not depend on the form, so all
    models of the same data have the same penalty.
    """
    if not spec.form.q:
        return replace(spec, penalty=None)
    w = spec.observation.approximate(y)
    w = long_var.filled_by_var(w - x @ static_coefficients(w, x).T)
    return replace(spec, penalty=Penalty(long_var.long_var(w, 0).sigma))


def estimate_penalised(
    spec: Specification,
    y: Array,
    x: Array,
    starts: Starts = "auto",
    *,
    maxiter: int = MAXITER,
    threads: int = 1,
    names: Names = None,
) -> Estimate:
    """Maximise the penalised likelihood, with the arguments of `estimate_ml`.

    "auto" is a single start, from the HRK regressions. A multi-start search finds a higher peak in
    some samples, but on real data those forecast no better. In a cointegrated model the first start
    has only a rough beta and can end far below the maximum, so the scalar MA starts are added.
    """
    spec = with_penalty(spec, y, x)
    if spec.penalty is not None and starts == "auto":
        starts = "hrk" if spec.form.rank is None else 1 + len(SCALARS)
    estimate = estimate_ml(spec, y, x, starts, maxiter=maxiter, threads=threads, names=names)
    return replace(estimate, method=f"{estimate.method} penalised")


def without_penalty(
    penalised: Estimate, y: Array, x: Array, maxiter: int = MAXITER, names: Names = None
) -> Estimate:
    """Return the maximum of the likelihood alone that is reached from a penalised estimate."""
    if penalised.spec.penalty is None:
        return replace(penalised, method=penalised.method.removesuffix(" penalised"))
    spec, start = replace(penalised.spec, penalty=None), (penalised.theta, penalised.coefs)
    estimate = estimate_ml(spec, y, x, start, maxiter=maxiter, names=names)
    return replace(estimate, iterations=penalised.iterations + estimate.iterations)


def guarded(
    penalised: Estimate, y: Array, x: Array, maxiter: int = MAXITER, names: Names = None
) -> Estimate:
    """Return the estimate `without_penalty` if that is interior and on no ridge, else this one.

    Either is marked as guarded, so that a refit on other data takes the same care.
    """
    try:
        unpenalised = without_penalty(penalised, y, x, maxiter, names)
    except VarmaError:
        unpenalised = penalised
    on_ridge = any(note.category is IdentificationWarning for note in unpenalised.notes)
    is_kept = penalised.spec.penalty is None or (is_interior(unpenalised) and not on_ridge)
    return replace(
        unpenalised if is_kept else penalised, options=penalised.options | {"guarded": True}
    )


def is_interior(estimate: Estimate, point: float = LIKELY) -> bool:
    """Return whether the estimate is a verified maximum with MA roots clear of the unit circle.

    A root is clear if it lies more than point / rows from the circle, as in the rule for AR roots.
    """
    distance = 1 - estimate.spec.form.reduced(estimate.theta).zero_radius
    return estimate.converged and not is_near(distance, len(estimate.counted), point)
