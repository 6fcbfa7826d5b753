"""Tests on the parameters: Wald, and Granger causality with MA terms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from varma._errors import ArgumentError, ModelError
from varma._types import Array
from varma.models.affine import Affine
from varma.models.linalg import square_root, unit_scale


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
        """The chance of so large a statistic under the null hypothesis."""
        return float(chdtrc(self.df, self.statistic))

    def __repr__(self) -> str:
        return (
            f"{self.name}: chi2({self.df}) = {self.statistic:.2f}, p = {self.pvalue:.4f}"
            f"\nH0: {self.null}"
        )


def wald(params: Array, cov: Array, weights: Array, values: Array) -> float:
    """The statistic for weights params = values."""
    used = weights.any(axis=0)
    middle = weights[:, used] @ cov[used][:, used] @ weights[:, used].T
    require_known(middle)
    scale = unit_scale(middle)
    middle = middle / scale / scale[:, None]
    gap = (weights @ params - values) / scale
    if np.linalg.eigvalsh(middle)[0] < 1e-12:
        raise ArgumentError(
            "The restrictions are linearly dependent, or empty. Drop the redundant."
        )
    return float(gap @ np.linalg.solve(middle, gap))


def require_known(cov: Array) -> None:
    """Refuse to go on from a covariance with NaN."""
    if np.isnan(cov).any():
        raise ModelError(
            "This needs the covariance of parameters that the data do not determine (see the NaN "
            "in fit.stderr). Fit a smaller model, or use a bootstrap."
        )


def granger(
    form: Affine, theta: Array, cov: Array, causing: Sequence[int], caused: Sequence[int]
) -> tuple[float, int]:
    """The statistic and degrees of freedom for: `causing` does not help to predict `caused`.

    That means a zero block in b(z)^-1 a(z). With MA terms the restrictions are non-linear, and how
    many of them are independent shows only where they hold. So the statistic is the least squared
    distance, in standard errors, from the estimate to a model that meets them, and the degrees of
    freedom are their rank at that model. For a VAR this is the usual Wald test.
    """
    lags = form.moves(slice(0, -1))
    require_known(cov[lags][:, lags])
    root = np.zeros((form.size, lags.sum()))
    root[lags] = square_root(cov[lags][:, lags])
    stack, m = form.fill(theta), form.offset.shape[1]
    scale = np.linalg.norm(stack[-1], axis=1)
    units = scale / scale[:, None]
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
        a = stacks[:, :1] - at_points(stacks[:, 1 : form.p + 1])
        b = stacks[:, :1] + at_points(stacks[:, form.p + 1 : -1])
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
        raise ModelError("The template fixes this causal link, so there is nothing to test.")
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
        raise ModelError(
            "Found no model of this template without the causal link. Fit one with the link's "
            "coefficients fixed at zero, and compare them with lr_test."
        )
    singular = np.linalg.svd(slopes, compute_uv=False)
    return float(z @ z), int((singular > 1e-5 * singular[0]).sum())
