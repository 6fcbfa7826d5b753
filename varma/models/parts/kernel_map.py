"""A specification's map from its parameters to a density's matrices, as `Objective` takes it."""

from functools import lru_cache
from typing import Any

import numpy as np

from varma._types import Array, Indices
from varma.models.parametrisation.bilinear import Bilinear
from varma.models.parametrisation.error_correction import ErrorCorrection
from varma.models.parts.specification import Specification


@lru_cache(maxsize=4)
def kernel_map(spec: Specification, extras: int) -> tuple[Any, ...]:
    """The values are the form's stack, the regression's and the noise's numbers, and perhaps a 1.

    A density's `extras` are the noise's parameters, if it has any, and otherwise the relations.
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
    one, after_chol = len(affine[0]) - 1, (form.p + form.q + 2) * form.m**2
    parts = [form.products(one), _copied(np.arange(form.offset.size, one), after_chol, one)]
    if isinstance(form, ErrorCorrection):
        beta = form.beta(np.arange(form.offset.size).reshape(form.offset.shape))
        if extras and not of_noise:
            parts.append(_copied(beta.T.ravel(), after_chol + len(known), one))
        if regression.trend == "drift":  # see `Specification.completed`
            anchor, relation, other = np.nonzero(form.selector[:, :, None] * ~form.anchors)
            trends = form.offset.size + form.m
            rows = np.column_stack(
                [after_chol + form.m + anchor, beta[other, relation], trends + other]
            )
            parts.append((rows, -form.selector[anchor, relation]))
    indices, weights = zip(*parts, strict=True)
    return *affine, np.ascontiguousarray(np.vstack(indices), dtype=np.intp), np.concatenate(weights)


def _copied(sources: Indices, first: int, one: int) -> tuple[Indices, Array]:
    targets = first + np.arange(len(sources))
    return np.column_stack([targets, sources, np.full(len(sources), one)]), np.ones(len(sources))
