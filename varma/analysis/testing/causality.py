"""Granger causality, with MA terms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, DataError, ModelError, UnitRootWarning, VarmaWarning, warn
from varma._types import Array, Mask
from varma.analysis.testing.balanced import without_ragged_ends
from varma.analysis.testing.hypotheses import ChiSquareTest, wald
from varma.estimation.covariance.errors import require_known
from varma.estimation.estimators import ESTIMATORS
from varma.estimation.regression.least_squares import static_coefficients
from varma.estimation.regression.long_var import long_var
from varma.estimation.regression.ols import estimate_ols
from varma.estimation.unit_roots import POSSIBLE, POSSIBLE_WITH_TREND, is_near
from varma.models.linalg import square_root
from varma.models.parametrisation.affine import Parametrisation
from varma.models.parametrisation.bilinear import Bilinear
from varma.models.parametrisation.forms import unrestricted
from varma.records.estimation import VarmaEstimation
from varma.records.varma import AppliedVarma


def granger_test(
    applied: AppliedVarma, causing: Any, caused: Any, augment: int | None
) -> ChiSquareTest:
    """See `Fit.granger_test`."""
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
        found = _augmented(applied, sources, targets, augment)
        return ChiSquareTest("Lag-augmented Granger causality test", null, *found)
    if applied.estimation.estimator.has_prior:
        warn(
            "The prior pulls the tested coefficients towards zero, so this test rejects too "
            "seldom. Fit without a prior, or pass augment=1 for a test by least squares.",
            VarmaWarning,
        )
    cov = applied.estimation.cov[: form.size, : form.size]
    found = _distance(form, applied.params[: form.size], cov, sources, targets)
    point = POSSIBLE_WITH_TREND if applied.dataset.terms.trend == "ct" else POSSIBLE
    radius = applied.reduced.pole_radius
    if is_near(1 - radius, applied.estimation.observations, point):
        warn(
            f"The model has an AR root of modulus {1 / radius:.4f}, so the series may have unit "
            "roots. This test then rejects too often. Pass augment=1, or test the differences.",
            UnitRootWarning,
        )
    return ChiSquareTest("Granger causality test", null, *found)


def _augmented(
    applied: AppliedVarma, causing: list[int], caused: list[int], extra: int
) -> tuple[float, int]:
    """Toda and Yamamoto: a VAR by least squares with `extra` lags that are left out of the test.

    For a model with an MA part, its order is that of AIC.
    """
    dataset, form = without_ragged_ends(applied.estimation.dataset), applied.spec.form
    if len(gaps := np.argwhere(np.isnan(dataset.sample.values))):
        complete = ~np.isnan(dataset.sample.values).any(axis=1)
        gap = gaps[(gaps[:, 0] > complete.argmax()).argmax()]  # after any late start
        raise DataError(
            "The lag-augmented test needs a long stretch of complete rows, but there is no value "
            f"of {dataset.sample.place(*gap)}. Fit such a stretch, or pass augment=0 for a "
            "test that takes gaps but no unit roots."
        )
    y, p = dataset.sample.values, form.p
    if form.q:
        w = y - dataset.x @ static_coefficients(y, dataset.x).T
        p = len(long_var(w, form.p + form.q, shortest=form.p + 1).ar)
    terms = replace(dataset.terms, in_equation=bool(dataset.terms.exog), cointegrated=False)
    dataset = replace(
        dataset, terms=replace(terms, trend="c" if terms.trend == "drift" else terms.trend)
    )
    estimator, longer = ESTIMATORS["textbook"], unrestricted(form.m, p + extra, 0)
    spec = estimator.specification(longer, dataset)
    estimator.require_estimable(spec, dataset)
    var = VarmaEstimation(estimate_ols(spec, y, dataset.x), dataset, applied.estimation.cov_options)
    link = np.zeros(longer.offset.shape)
    longer.split(link).ar[np.ix_(range(p), caused, causing)] = 1
    if not len(tested := np.flatnonzero(longer.pull_back(link))):
        raise ModelError("The model has no lags, so there is nothing to test.")
    cov = var.cov[np.ix_(tested, tested)]
    return wald(var.params[tested], cov, np.eye(len(tested)), np.zeros(len(tested))), len(tested)


def _distance(
    form: Parametrisation, theta: Array, cov: Array, causing: Sequence[int], caused: Sequence[int]
) -> tuple[float, int]:
    """The statistic and degrees of freedom for: `causing` does not help to predict `caused`.

    That means a zero block in b(z)^-1 a(z). With MA terms the restrictions are non-linear, and how
    many of them are independent shows only where they hold. So the statistic is the least squared
    distance, in standard errors, from the estimate to a model that meets them, and the degrees of
    freedom are their rank at that model. For a VAR this is the usual Wald test.
    """
    lags = form.moves()
    require_known(cov[np.ix_(lags, lags)])
    is_linear = not (form.q or isinstance(form, Bilinear) or form.moves("a0").any())
    if is_linear and np.array_equal(form.offset[0], np.eye(form.m)):
        return _linear_distance(form, theta, cov, causing, caused)
    if not isinstance(form, Bilinear):  # the block does not move with the other columns of a(z)
        columns = _movers(form, _link(form, causing, range(form.m)))
        lags = form.moves("a0", "ma") | columns
    root = np.zeros((form.size, lags.sum()))
    root[lags] = square_root(cov[lags][:, lags])
    stack, m = form.fill(theta), form.m
    scale = np.linalg.norm(form.split(stack).chol, axis=1)
    units = form.unit_factors(scale)
    directions = (
        (form.fill(root.T) - form.offset) * units if lags.any() else np.zeros((0, *stack.shape))
    )
    # det b(z) times the block is a polynomial, known from its values at enough points.
    count = ((m - 1) * form.q + form.p) // 2 + 1
    points = 0.9 * np.exp(1j * np.pi * (np.arange(count) + 0.5) / count)
    powers = points[:, None] ** np.arange(max(form.p, form.q) + 1)

    def at_points(lags: Array) -> Array:
        return np.einsum("zk,nkij->nzij", powers[:, 1 : lags.shape[1] + 1], lags)

    def block(stacks: Array) -> Array:
        a0, ar, ma, _ = form.multiplied(stacks)
        a, b = a0[:, None] - at_points(ar), a0[:, None] + at_points(ma)
        columns = np.linalg.det(b)[..., None, None] * np.linalg.solve(b, a[..., causing])
        values = columns[:, :, caused]
        return np.concatenate([values.real, values.imag], axis=1).reshape(len(stacks), -1)

    def linearised(z: Array) -> tuple[Array, Array]:
        here = stack * units + np.tensordot(z, directions, axes=1)
        values = block(here + 1e-4 * np.concatenate([0 * stack[None], directions, -directions]))
        return values[0], (values[1 : len(z) + 1] - values[len(z) + 1 :]).T / 2e-4

    z = np.zeros(len(directions))
    gap, slopes = linearised(z)
    size = np.linalg.norm(slopes)
    if size < 1e-9:
        raise _fixed_link()
    # Minimise |z|^2 + |gap / slack|^2 by Gauss-Newton, as the slack shrinks.
    for slack in np.append(np.geomspace(1, 1e-7, 22), np.full(60, 1e-7)) * size:
        left, singular, right = np.linalg.svd(slopes, full_matrices=False)
        goal = right.T @ (singular / (singular**2 + slack**2) * (left.T @ (slopes @ z - gap)))
        step = goal - z
        z = z + step / max(1, np.linalg.norm(step) / (1 + np.linalg.norm(z)))
        gap, slopes = linearised(z)
        if np.linalg.norm(gap) < 1e-9 * size and np.linalg.norm(step) < 1e-3:
            break
    if np.linalg.norm(gap) > 1e-4 * size * (1 + np.linalg.norm(z)):
        raise _needed_link()
    singular = np.linalg.svd(slopes, compute_uv=False)
    return float(z @ z), int((singular > 1e-5 * singular[0]).sum())


def _linear_distance(
    form: Parametrisation, theta: Array, cov: Array, causing: Sequence[int], caused: Sequence[int]
) -> tuple[float, int]:
    """`_distance` for a VAR, in which only the parameters of the link's coefficients count."""
    link, stack = _link(form, causing, caused), form.fill(theta)
    if not len(tested := np.flatnonzero(_movers(form, link))):
        raise _fixed_link()
    root = np.zeros((len(tested), form.size))
    root[:, tested] = square_root(cov[np.ix_(tested, tested)]).T
    units = form.unit_factors(np.linalg.norm(form.split(stack).chol, axis=1))
    gap, slopes = (stack * units)[link], ((form.fill(root) - form.offset) * units)[:, link].T
    if (size := np.linalg.norm(slopes)) < 1e-9:
        raise _fixed_link()
    z, _, _, singular = np.linalg.lstsq(slopes, -gap, rcond=1e-7)
    if np.linalg.norm(gap + slopes @ z) > 1e-4 * size * (1 + np.linalg.norm(z)):
        raise _needed_link()
    return float(z @ z), int((singular > 1e-5 * singular[0]).sum())


def _link(form: Parametrisation, causing: Sequence[int], caused: Sequence[int]) -> Mask:
    """The entries of the stack for the lags of `causing` in the equations of `caused`."""
    link = np.zeros(form.offset.shape, dtype=bool)
    form.split(link).ar[np.ix_(range(form.p), caused, causing)] = True
    return link


def _movers(form: Parametrisation, entries: Mask) -> Mask:
    """Which parameters move one of these entries."""
    return np.bincount(form.owners, entries.ravel()[form.entries], form.size) > 0


def _fixed_link() -> ModelError:
    return ModelError("The template fixes this causal link, so there is nothing to test.")


def _needed_link() -> ModelError:
    return ModelError(
        "Found no model of this template without the causal link. Fit one with the link's "
        "coefficients fixed at zero, and compare them with lr_test."
    )
