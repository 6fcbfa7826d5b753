"""Describe to the kernels how a specification's parameters give a density's matrices."""

from functools import lru_cache
from typing import Any

import numpy as np

from varma._types import Array, Indices
from varma.models.parametrisation.bilinear import Bilinear
from varma.models.parametrisation.error_correction import ErrorCorrection
from varma.models.parts.specification import Specification


@lru_cache(maxsize=4)
def kernel_map(spec: Specification, extras: int) -> tuple[Any, ...]:
    """Return the arguments of the kernel `Objective` that follow its density.

    They give the vector offset + H params: the form's stack, coefs and the distribution's
    parameters. A bilinear form appends a 1, and the products of those entries that make up the
    matrices. `extras` counts the density's further inputs: the distribution's parameters, or else
    beta.
    """
    form, regression, of_noise = spec.form, spec.regression, spec.noise.size * bool(extras)
    rest = np.concatenate([regression.pattern.T.ravel(), [np.nan] * of_noise])
    (free,), known = np.isnan(rest).nonzero(), np.where(np.isnan(rest), 0, rest)
    affine = (
        np.concatenate([form.offset.ravel(), known, [1.0] * isinstance(form, Bilinear)]),
        np.concatenate([form.entries, form.offset.size + free], dtype=np.intp),
        np.concatenate([form.owners, form.size + np.arange(len(free))], dtype=np.intp),
        np.concatenate([form.weights, np.ones(len(free))]),
        form.size + len(free),
    )
    if not isinstance(form, Bilinear):
        return affine
    one_index, after_chol = len(affine[0]) - 1, (form.p + form.q + 2) * form.m**2
    after_stack = np.arange(form.offset.size, one_index)
    parts = [form.products(one_index), _copy_products(after_stack, after_chol, one_index)]
    if isinstance(form, ErrorCorrection):
        beta = form.beta(np.arange(form.offset.size).reshape(form.offset.shape))
        if extras and not of_noise:
            parts.append(_copy_products(beta.T.ravel(), after_chol + len(known), one_index))
        if regression.trend == "drift":  # see `Specification.completed`
            anchor, relation, other = np.nonzero(form.selector[:, :, None] * ~form.anchors)
            trends = form.offset.size + form.m
            targets = after_chol + form.m + anchor
            rows = np.column_stack([targets, beta[other, relation], trends + other])
            parts.append((rows, -form.selector[anchor, relation]))
    indices, weights = zip(*parts, strict=True)
    return *affine, np.ascontiguousarray(np.vstack(indices), dtype=np.intp), np.concatenate(weights)


def _copy_products(sources: Indices, first: int, one_index: int) -> tuple[Indices, Array]:
    """Return the products with 1 that copy `sources` to the positions from `first` on."""
    targets = first + np.arange(len(sources))
    return np.column_stack([targets, sources, np.full(len(sources), one_index)]), np.ones(
        len(sources)
    )
