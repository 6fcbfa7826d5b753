"""Maximum likelihood for a user's own state space model."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from varma import _checks as check
from varma._errors import DataError
from varma._progress import bars
from varma._types import TableLike
from varma.data.dataset import Dataset
from varma.data.sample import as_sample
from varma.estimation.covariance import CovarianceKind, CovarianceOptions
from varma.estimation.state_space import (
    AppliedStateSpace,
    Builder,
    StateSpaceEstimation,
    StateSpaceLikelihood,
    estimate_state_space,
)
from varma.model.transforms import Transform
from varma.results.result import wrap_and_warn
from varma.results.statespace_fit import StateSpaceFit
from varma.statespace.state_space import StateSpace, checked_burn


@check.flags
def fit_state_space(
    y: TableLike,
    build: Callable[..., StateSpace],
    start: Mapping[str, Any],
    transforms: Mapping[str, Transform] | None = None,
    fixed: Mapping[str, Any] | None = None,
    burn: int = 0,
    cov: CovarianceKind = "hessian",
    *,
    hac_lags: int | None = None,
    maxiter: int = 1000,
    progress: bool = True,
) -> StateSpaceFit:
    """Fit your own state space model by exact maximum likelihood.

    Parameters
    ----------
    y
        ``(time, series)``. NaN is a missing value.
    build
        ``build(**params)`` returns a `StateSpace`. It may raise a ValueError for invalid params.
    start
        Each free parameter's starting value, a number or an array.
    transforms
        For each bounded parameter, its transform from `varma.transforms`.
    fixed
        Parameters that are fixed at these values, whether or not `start` names them too.
    burn
        The number of first observations that are filtered but left out of the likelihood.
    cov, hac_lags
        The kind of standard errors; see `Fit.with_cov`.
    maxiter
        The maximum number of iterations.
    progress
        Whether a long run shows a bar.

    Returns
    -------
    StateSpaceFit

    Notes
    -----
    The Kalman filter gives the Gaussian likelihood from the one-step prediction errors, and skips
    missing values. It is maximised from `start` over the unbounded values that `transforms` map to
    the parameters. The maximum is a local one, so try other starts if there may be several.

    References
    ----------
    - Durbin, J. and S. J. Koopman (2012). *Time Series Analysis by State Space Methods*, 2nd
      edition. Oxford University Press.

    Examples
    --------
    >>> def level(noise, shock):
    ...     return varma.StateSpace(1, 1, shock, obs_cov=noise, init="diffuse")
    >>> start = {"noise": 1, "shock": 1}
    >>> positive = dict.fromkeys(start, varma.transforms.positive)
    >>> fit = varma.fit_state_space(varma.datasets.nile(), level, start, positive)
    >>> fit.params.round().tolist()
    [15099.0, 1469.0]
    """
    options = CovarianceOptions.of(cov, hac_lags)
    dataset = Dataset.of(y)
    builder = Builder(build, start, transforms, fixed)
    series = len(builder.model(builder.start).design)
    values = as_sample(dataset.sample.values, series=series).values
    burn = checked_burn(burn, len(values))
    if (observed := int((~np.isnan(values[burn:])).sum())) <= len(builder.start):
        raise DataError(
            f"y has {observed} observed values after the burn, but {len(builder.start)} parameters "
            f"need at least {len(builder.start) + 1}. Fix some, or add data."
        )
    maxiter = check.count("maxiter", maxiter, 1)
    with bars(progress):
        estimate = estimate_state_space(StateSpaceLikelihood(builder, values, burn), maxiter)
    applied = AppliedStateSpace.of(
        StateSpaceEstimation(estimate, dataset, options, builder=builder)
    )
    return wrap_and_warn(StateSpaceFit, applied)
