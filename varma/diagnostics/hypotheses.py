"""Tests on a fit's parameters: Wald tests, Granger causality, and their result classes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy

from varma import _checks as check
from varma._errors import ArgumentError, DataError, ModelError, UnitRootWarning, VarmaWarning, warn
from varma._linalg import nonzero_sds, square_root
from varma._types import Array, Mask
from varma.estimation.applied import AppliedVarma
from varma.estimation.autoregression import filled_by_var, long_var
from varma.estimation.covariance import require_known_covariance
from varma.estimation.estimation import VarmaEstimation
from varma.estimation.estimator import Request
from varma.estimation.least_squares import static_coefficients
from varma.estimation.notes import DF_CRITICAL, DF_CRITICAL_WITH_TREND, is_near
from varma.estimation.registry import ESTIMATORS
from varma.model.echelon import unrestricted
from varma.model.parametrisation import Bilinear, Parametrisation
from varma.reporting.labelled import Labels


@dataclass(frozen=True)
class ChiSquareTest:
    """The outcome of a test whose statistic is chi-square under the null hypothesis.

    Attributes
    ----------
    name, null
        The test, and the hypothesis that a small p-value rejects.
    statistic, df, pvalue
    """

    name: str
    null: str
    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        """The probability, under the null hypothesis, of a statistic at least this large."""
        return float(scipy.special.chdtrc(self.df, self.statistic))

    def __repr__(self) -> str:
        return (
            f"{self.name}: chi2({self.df}) = {self.statistic:.2f}, p = {self.pvalue:.4f}"
            f"\nH0: {self.null}"
        )


@dataclass(frozen=True, repr=False)
class BootstrapTest(ChiSquareTest):
    """The outcome of a test whose p-value comes from a bootstrap.

    Attributes
    ----------
    samples
        The statistic in each sample that was drawn under the null hypothesis.
    """

    samples: Array = field(compare=False)

    @property
    def pvalue(self) -> float:
        """The share of statistics at least as large as the observed one, counting that one too."""
        return (1 + int((self.samples >= self.statistic).sum())) / (1 + len(self.samples))

    def __repr__(self) -> str:
        return (
            f"{self.name}: statistic = {self.statistic:.2f}, df = {self.df}, p = {self.pvalue:.4f} "
            f"from {len(self.samples)} bootstrap draws\nH0: {self.null}"
        )


def wald_statistic(params: Array, cov: Array, weights: Array, values: Array) -> float:
    """Return the Wald statistic for the restrictions weights @ params = values."""
    used = weights.any(axis=0)
    middle = weights[:, used] @ cov[used][:, used] @ weights[:, used].T
    require_known_covariance(middle)
    scale = nonzero_sds(middle)
    middle = middle / scale / scale[:, None]
    violation = (weights @ params - values) / scale
    if np.linalg.eigvalsh(middle)[0] < 1e-12:  # singular up to rounding: a judgement
        raise ArgumentError(
            "The restrictions are linearly dependent, or one is empty. Drop the redundant ones."
        )
    return float(violation @ np.linalg.solve(middle, violation))


_FIXED_LINK = "The template fixes this causal link, so there is nothing to test."


def granger_test(
    applied: AppliedVarma, causing: Labels, caused: Labels, augment: int | None
) -> ChiSquareTest:
    """Test that the `causing` series do not help to predict `caused` (None: all the others).

    `augment` is the number of extra lags for Toda and Yamamoto's test, or 0 for the plain test.
    None means 1 for a cointegrated model, and otherwise 0.
    """
    names, form = applied.dataset.sample.names, applied.spec.form
    sources = check.positions("series", causing, names)
    targets = check.positions("series", caused, names)
    if caused is None:
        targets = [i for i in targets if i not in sources]
    if not targets or set(sources) & set(targets):
        raise ArgumentError("causing and caused must name different series.")
    first, second = (", ".join(str(names[i]) for i in part) for part in (sources, targets))
    null = f"{first} does not help to predict {second}"
    augment = int(form.rank is not None) if augment is None else check.count("augment", augment)
    if augment:
        result = _lag_augmented_test(applied, sources, targets, augment)
        return ChiSquareTest("Lag-augmented Granger causality test", null, *result)
    can_augment = max(applied.estimation.dataset.spans) == 1
    if applied.estimation.estimator.has_prior:
        other = ", or pass augment=1 for a test by least squares" * can_augment
        warn(
            "The prior shrinks the tested coefficients towards zero, so this test rejects too "
            f"seldom. Fit without a prior{other}.",
            VarmaWarning,
        )
    cov = applied.estimation.cov[: form.size, : form.size]
    result = _noncausality_statistic(form, applied.params[: form.size], cov, sources, targets)
    critical = DF_CRITICAL_WITH_TREND if applied.dataset.terms.trend == "ct" else DF_CRITICAL
    radius = applied.reduced.pole_radius
    if is_near(1 - radius, applied.estimation.observations, critical):
        remedy = "Pass augment=1, or test" if can_augment else "Test"
        warn(
            f"The model has an AR root of modulus {1 / radius:.4f}, so the series may have unit "
            f"roots. This test then rejects too often. {remedy} the differences.",
            UnitRootWarning,
        )
    return ChiSquareTest("Granger causality test", null, *result)


def _lag_augmented_test(
    applied: AppliedVarma, causing: list[int], caused: list[int], extra: int
) -> tuple[float, int]:
    """Return the statistic and degrees of freedom of Toda and Yamamoto's lag-augmented test.

    It fits a VAR(p + extra) by least squares, and tests the first p lags. If the model has an MA
    part, AIC chooses p. Rows that lack a value or a lag are left out.
    """
    dataset, form = applied.estimation.dataset, applied.spec.form
    y, terms, p = dataset.sample.values, dataset.terms, form.p
    if max(dataset.spans) > 1:
        raise DataError(
            "The lag-augmented test needs rows that have all values and lags, and an aggregate "
            "leaves none. Pass augment=0 for a test that allows aggregates but not unit roots."
        )
    if form.q:
        w = filled_by_var(y - dataset.x @ static_coefficients(y, dataset.x).T)
        p = len(long_var(w, form.p + form.q, shortest=form.p + 1).ar)
    trend = "c" if terms.trend == "drift" else terms.trend
    terms = replace(terms, trend=trend, in_equation=bool(terms.exog), cointegrated=False)
    dataset = replace(dataset, terms=terms)
    estimator, longer = ESTIMATORS["textbook"], unrestricted(form.m, p + extra, 0)
    spec = estimator.specification(longer, dataset)
    try:
        estimator.require_estimable(spec, dataset)
    except DataError as error:  # its remedies are for a user's own fit by least squares
        raise DataError(
            f"The lag-augmented test fits a {longer.label} by least squares, and the rows that "
            "have all values and lags are too few to determine it. Add data, or pass augment=0 for "
            "a test that uses every value but does not allow unit roots."
        ) from error
    estimate = estimator.estimate(spec, dataset, Request())
    var = VarmaEstimation(estimate, dataset, applied.estimation.cov_options)
    if not len(tested := np.flatnonzero(_parameters_of(longer, _link(longer, causing, caused, p)))):
        raise ModelError("The model has no lags, so there is nothing to test.")
    cov, df = var.cov[np.ix_(tested, tested)], len(tested)
    return wald_statistic(var.params[tested], cov, np.eye(df), np.zeros(df)), df


def _noncausality_statistic(
    form: Parametrisation, theta: Array, cov: Array, causing: list[int], caused: list[int]
) -> tuple[float, int]:
    """Return the statistic and degrees of freedom for: `causing` does not predict `caused`.

    In a(L) y = b(L) u, that means a zero block in b(z)^-1 a(z). With MA terms the restrictions are
    non-linear, and their rank is known only where they hold. So the statistic is the least squared
    distance, in standard errors, from the estimate to a model that meets them, and the degrees of
    freedom are their rank at that model. For a VAR this is the usual Wald test.

    The tolerances and iteration counts are numerical judgements, for series of unit error variance.
    """
    varied = form.params_in()
    require_known_covariance(cov[np.ix_(varied, varied)])
    is_var = not (form.q or isinstance(form, Bilinear) or form.params_in("a0").any())
    is_var = is_var and np.array_equal(form.offset[0], np.eye(form.m))
    if is_var:
        link = _link(form, causing, caused, form.p)
        varied = _parameters_of(form, link)
    elif not isinstance(form, Bilinear):  # the block does not depend on the other columns of a(z)
        columns = _parameters_of(form, _link(form, causing, range(form.m), form.p))
        varied = form.params_in("a0", "ma") | columns
    if not varied.any():
        raise ModelError(_FIXED_LINK)
    # Candidates theta + root v differ in the `varied` parameters, by |v| standard errors.
    root = np.zeros((form.size, varied.sum()))
    root[varied] = square_root(cov[varied][:, varied])
    units = form.unit_factors(np.linalg.norm(form.split(form.fill(theta)).chol, axis=1))
    stack, directions = form.fill(theta) * units, (form.fill(root.T) - form.offset) * units

    def linearised(v: Array) -> tuple[Array, Array]:
        """Return the restrictions' values at v, and their Jacobian by central differences."""
        here = stack + np.tensordot(v, directions, axes=1)
        nearby = here + 1e-4 * np.concatenate([0 * stack[None], directions, -directions])
        values = _causal_block(form, nearby, causing, caused)
        return values[0], (values[1 : len(v) + 1] - values[len(v) + 1 :]).T / 2e-4

    v: Array = np.zeros(len(directions))
    violation, jacobian = (stack[link], directions[:, link].T) if is_var else linearised(v)
    if (norm := np.linalg.norm(jacobian)) < 1e-9:
        raise ModelError(_FIXED_LINK)
    if is_var:
        v = np.linalg.lstsq(jacobian, -violation, rcond=1e-7)[0]
        violation = violation + jacobian @ v
    else:  # minimise |v|^2 + |violation / slack|^2 by Gauss-Newton, as the slack shrinks
        for slack in np.append(np.geomspace(1, 1e-7, 22), np.full(60, 1e-7)) * norm:
            left, singular, right = np.linalg.svd(jacobian, full_matrices=False)
            damped_inverse = singular / (singular**2 + slack**2)
            step = right.T @ (damped_inverse * (left.T @ (jacobian @ v - violation))) - v
            v = v + step / max(1, np.linalg.norm(step) / (1 + np.linalg.norm(v)))
            violation, jacobian = linearised(v)
            if np.linalg.norm(violation) < 1e-9 * norm and np.linalg.norm(step) < 1e-3:
                break
    if np.linalg.norm(violation) > 1e-4 * norm * (1 + np.linalg.norm(v)):
        raise ModelError(
            "Found no model of this template without the causal link. Fit one with the link's "
            "coefficients fixed at zero, and compare them with lr_test."
        )
    singular = np.linalg.svd(jacobian, compute_uv=False)
    return float(v @ v), int((singular > 1e-5 * singular[0]).sum())


def _causal_block(
    form: Parametrisation, stacks: Array, causing: list[int], caused: list[int]
) -> Array:
    """Return a row of restrictions for each model in `stacks`, all zero if it has no causal link.

    They are the [caused, causing] block of adj(b(z)) a(z), at enough points z to determine it.
    """
    count = ((form.m - 1) * form.q + form.p) // 2 + 1
    points = 0.9 * np.exp(1j * np.pi * (np.arange(count) + 0.5) / count)
    powers = points[:, None] ** np.arange(max(form.p, form.q) + 1)
    a0, ar, ma, _ = form.multiplied(stacks)
    a = a0[:, None] - np.einsum("zk,nkij->nzij", powers[:, 1 : ar.shape[1] + 1], ar)
    b = a0[:, None] + np.einsum("zk,nkij->nzij", powers[:, 1 : ma.shape[1] + 1], ma)
    block = (np.linalg.det(b)[..., None, None] * np.linalg.solve(b, a[..., causing]))[:, :, caused]
    return np.concatenate([block.real, block.imag], axis=1).reshape(len(stacks), -1)


def _link(form: Parametrisation, causing: Sequence[int], caused: Sequence[int], p: int) -> Mask:
    """Mark the AR coefficients of lags 1 to p of `causing` in the equations of `caused`."""
    link = np.zeros(form.offset.shape, dtype=bool)
    form.split(link).ar[np.ix_(range(p), caused, causing)] = True
    return link


def _parameters_of(form: Parametrisation, entries: Mask) -> Mask:
    """Mark the parameters on which any of these entries of the coefficient stack depends."""
    return np.bincount(form.owners, entries.ravel()[form.entries], form.size) > 0
