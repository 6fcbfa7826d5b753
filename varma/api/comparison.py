"""Compare fits to the same data."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from varma._errors import ArgumentError, ArgumentTypeError, DataError, VarmaWarning, warn
from varma.analysis.testing.hypotheses import ChiSquareTest
from varma.data.regressors import TRENDS
from varma.models.immutable import inner
from varma.models.model import locate, reordered
from varma.models.parametrisation.error_correction import ErrorCorrection
from varma.results.fit import Fit
from varma.results.result import Result


def compare(fits: Mapping[Any, Result[Any]] | Iterable[Result[Any]]) -> pd.DataFrame:
    """A table of several fits to the same data.

    Parameters
    ----------
    fits
        A list, or a dict that names them.

    Returns
    -------
    DataFrame
        Each fit's size, log-likelihood and information criteria.

    Examples
    --------
    >>> y = varma.datasets.nile()
    >>> varma.compare({p: varma.fit(y, order=(p, 0)) for p in (1, 2)})["bic"].round().tolist()
    [1294.0, 1294.0]
    """
    if not isinstance(fits, Iterable):
        raise ArgumentTypeError("compare takes a list or a dict of fits.")
    named = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(fits))
    if not _same_rows(list(named.values())):
        warn(
            "These fits use different observations, so their criteria cannot be compared. "
            "Fit them all with method='exact'.",
            VarmaWarning,
        )
    columns = "n_valid", "loglik", "aic", "bic", "hqic", "converged"
    rows = [
        (
            inner(fit).label,
            inner(fit).estimator.name,
            len(fit.params),
            *(getattr(fit, name) for name in columns),
        )
        for fit in named.values()
    ]
    return pd.DataFrame(rows, list(named), ["model", "method", "n_params", *columns])


def lr_test(restricted: Result[Any], unrestricted: Result[Any]) -> ChiSquareTest:
    """The likelihood-ratio test of a fit against a larger one that nests it.

    The chi-square law needs the larger model to be identified where the restrictions hold. It is
    not if the test lowers p and q together, or a Kronecker index, or sets a variance to zero.

    Parameters
    ----------
    restricted, unrestricted
        Two maximum likelihood fits to the same data.

    Returns
    -------
    ChiSquareTest

    Examples
    --------
    >>> y = varma.datasets.nile()
    >>> round(varma.lr_test(varma.fit(y, order=(1, 0)), varma.fit(y, order=(2, 0))).pvalue, 2)
    0.05
    """
    same_rows = _same_rows([restricted, unrestricted])
    if len({getattr(fit, "rank", None) for fit in (restricted, unrestricted)}) > 1:
        raise ArgumentError(
            "These fits differ in their cointegrating rank, and that likelihood ratio is not "
            "chi-square. Use varma.rank_test."
        )
    methods = {inner(fit).estimator.likelihood for fit in (restricted, unrestricted)}
    if not same_rows or methods not in ({"exact"}, {"conditional"}):
        raise ArgumentError(
            "Both fits must maximise the same likelihood of the same sample. Use method='exact'."
        )
    if inner(restricted).law.kind != inner(unrestricted).law.kind:
        raise ArgumentError(
            "These fits differ in their noise. The smaller lies on the boundary of the larger, so "
            "the likelihood ratio is not chi-square. Compare their criteria with varma.compare."
        )
    df = len(unrestricted.params) - len(restricted.params)
    if df < 1 or not _nested(restricted, unrestricted):
        raise ArgumentError(
            "The first fit must be a special case of the second, with fewer parameters."
        )
    statistic = 2 * (unrestricted.loglik - restricted.loglik)
    if statistic < -1e-4 or not (restricted.converged and unrestricted.converged):
        raise ArgumentError(
            "One of the fits is not at its maximum. Refit the larger with starts=restricted or "
            "starts='thorough', and see that both have converged."
        )
    return ChiSquareTest("Likelihood-ratio test", "the restrictions hold", max(statistic, 0.0), df)


def _same_rows(fits: list[Result[Any]]) -> bool:
    """Refuses fits to different data."""
    if not fits or not all(isinstance(fit, Result) for fit in fits):
        raise ArgumentTypeError("This takes fits, such as those from varma.fit.")
    if any(inner(fit).estimator.has_prior for fit in fits):
        raise ArgumentError(
            "A fit with a prior is not at the likelihood's maximum, so neither criteria nor "
            "likelihood ratios hold for it. Compare by varma.backtest."
        )
    first, *others = (fit.data.sort_index(axis=1, key=lambda names: names.map(str)) for fit in fits)
    if not all(np.array_equal(first, other, equal_nan=True) for other in others):
        raise DataError("The fits are to different data, so their likelihoods cannot be compared.")
    return all(np.array_equal(inner(fit).counted, inner(fits[0]).counted) for fit in fits)


def _nested(small: Result[Any], large: Result[Any]) -> bool:
    """As far as can be seen: a user's state space model is taken on trust."""
    if not isinstance(small, Fit) or not isinstance(large, Fit):
        return True
    few, many = inner(small).dataset.terms, inner(large).dataset.terms
    if not set(few.names) <= set(many.names) or (few.exog and few.in_equation != many.in_equation):
        return False
    theirs, ours = list(small.data), list(large.data)
    order = [theirs.index(name) for name in ours] if set(theirs) == set(ours) else range(len(ours))
    # What the larger fit holds fixed, the smaller must hold at the same value.
    held, pattern = (
        inner(small).spec.regression.pattern[list(order)],
        inner(large).spec.regression.pattern,
    )
    if list(TRENDS).index(few.trend) > list(TRENDS).index(many.trend):
        return False
    checked = (
        () if inner(large).spec.is_regression_free else zip(many.names, pattern.T, strict=True)
    )
    for name, values in checked:
        own = held[:, few.names.index(name)] if name in few.names else 0.0
        if not (np.isnan(values) | (values == own)).all():
            return False
    smaller, form, places = inner(small).spec.form, inner(large).spec.form, np.array(order)
    if isinstance(smaller, ErrorCorrection) and form.can_reorder:
        # The larger fit may be normalised on a series that the smaller leaves out of the relations.
        anchors_first = np.argsort(~smaller.anchors[places], kind="stable")
        form, places = form.in_order(anchors_first), places[anchors_first]
    return locate(form, reordered(small.model, places.tolist())) is not None
