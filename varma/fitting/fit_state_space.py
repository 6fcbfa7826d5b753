"""`fit_state_space`: maximum likelihood for a user's own state space model, and its result."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from varma import _checks as check
from varma._errors import DataError, quiet, warn_unused
from varma._immutable import inner
from varma._progress import bars
from varma._types import Array, Numbers, TableLike
from varma.data.dataset import Dataset
from varma.data.sample import as_sample
from varma.estimation import state_space
from varma.estimation.covariance import CovarianceKind, CovarianceOptions
from varma.estimation.state_space import AppliedStateSpace, Builder, StateSpaceEstimation
from varma.fitting.result import Result, wrap_and_warn
from varma.forecasting.marginals import Marginals
from varma.forecasting.prediction import Prediction
from varma.model.transforms import Transform
from varma.reporting.labelled import Labels
from varma.statespace import smoothing
from varma.statespace.state_space import (
    Orthogonal,
    StateSpace,
    checked_burn,
    in_model_order,
    require_same_dates,
)
from varma.structural.bands import OutputWithBands, delta_bands, significance_levels
from varma.structural.responses import ChartFacts, Responses, Unit, horizon, selected_series


class StateSpaceFit(Result[AppliedStateSpace]):
    """The result of `varma.fit_state_space`."""

    def __repr__(self) -> str:
        return (
            f"<varma.StateSpaceFit: {len(self._inner.params)} parameters, "
            f"{self.n_valid} observations, loglik {self.loglik:.3f}{self._status}>"
        )

    @property
    def model(self) -> StateSpace:
        """The model at the estimate. Matrices that vary over time have the dates of `data`."""
        return self._inner.model

    @property
    def values(self) -> dict[str, Any]:
        """The arguments of `build` at the estimate, including the fixed arguments."""
        return copy.deepcopy(self._inner.estimation.estimate.values)

    def smoothed_states(self, names: Labels | None = None) -> Prediction:
        """Estimate the states from the whole sample, by the Kalman smoother.

        Parameters
        ----------
        names
            The states to keep; all by default.

        Returns
        -------
        Prediction

        Examples
        --------
        >>> def level(shock):
        ...     return varma.StateSpace(1, 1, shock**2, obs_cov=15099, init="diffuse")
        >>> fit = varma.fit_state_space(varma.datasets.nile(), level, {"shock": 30})
        >>> fit.smoothed_states().mean.shape
        (100, 1)
        """
        return self._states(*smoothing.smooth(inner(self.model), self._inner.y), names)

    def filtered_states(self, names: Labels | None = None) -> Prediction:
        """Estimate the states from the data up to each date, by the Kalman filter.

        Parameters
        ----------
        names
            The states to keep; all by default.

        Returns
        -------
        Prediction

        Examples
        --------
        >>> def level(shock):
        ...     return varma.StateSpace(1, 1, shock**2, obs_cov=15099, init="diffuse")
        >>> fit = varma.fit_state_space(varma.datasets.nile(), level, {"shock": 30})
        >>> fit.filtered_states().mean.iloc[0].round().tolist()
        [1120.0]
        """
        filtered = smoothing.filtered(inner(self.model), self._inner.y)
        return self._states(filtered.filtered_state, filtered.filtered_cov, names)

    def _states(self, mean: Array, cov: Array, names: Labels | None) -> Prediction:
        """Label the named states, from the means (T, n) and covariances (T, n, n) of all n."""
        labels = self.model.state_names
        kept = check.positions("state", names, labels)
        distribution = Marginals.of(mean[:, kept], cov[:, kept, kept])
        return Prediction(distribution, [labels[i] for i in kept], self._sample.index, None)

    @check.flags
    def irf(
        self,
        steps: int,
        shocks: Orthogonal | Numbers | None = "cholesky",
        bands: Literal["delta"] | None = None,
        *,
        impulse: Labels | None = None,
        response: Labels | None = None,
        states: bool = False,
        cumulative: bool | Labels = False,
        alpha: float | Sequence[float] = 0.05,
        simultaneous: bool = False,
    ) -> Responses:
        """Compute the impulse responses ``[step, variable, shock]`` for steps 0..steps.

        Parameters
        ----------
        steps, shocks, states
            As for `StateSpace.irf`.
        bands
            None or ``"delta"``.
        impulse, response, cumulative, alpha, simultaneous
            As for `Fit.irf`.

        Returns
        -------
        Responses

        Examples
        --------
        >>> def level(shock):
        ...     return varma.StateSpace(1, 1, shock**2, obs_cov=15099, init="diffuse")
        >>> fit = varma.fit_state_space(varma.datasets.nile(), level, {"shock": 30})
        >>> fit.irf(4, bands="delta").shape
        (5, 1, 1)
        """
        full_irf = self.model.irf(steps, shocks, states=states)
        variables = self.model.state_names if states else self._sample.names
        if shocks is None or isinstance(shocks, str):
            shock_names = list(self.model.shock_names)
            size = "{shocks} of size 1" if shocks is None else "{shocks} of one standard deviation"
        else:
            shock_names = [f"shock{j + 1}" for j in range(full_irf.shape[2])]
            size = "{shocks} of the given impacts"
        rows = check.positions("series", response, variables)
        columns = check.positions("shock", impulse, shock_names)
        is_cumulated = selected_series(cumulative, variables)

        def select(responses: Array) -> Array:
            """Cumulate the responses where asked, and keep the chosen variables and shocks."""
            responses = np.where(is_cumulated[:, None], responses.cumsum(axis=0), responses)
            return responses[:, rows][:, :, columns]

        def responses_at(params: Array) -> Array:
            return select(
                estimation.model_at(params, self._inner.dataset.x).irf(steps, shocks, states=states)
            )

        estimation, point, limits = self._inner.estimation, select(full_irf), None
        warn_unused("bands", simultaneous=simultaneous and bands is None)
        if bands is not None:
            check.choice("bands", bands, ("delta",))
            jacobian = estimation.errors.jacobian(responses_at, self._inner.params, full_irf.size)
            alphas = significance_levels(alpha)
            limits = {a: delta_bands(point, jacobian, a, simultaneous) for a in alphas}
        axes = {
            "step": range(steps + 1),
            "variable": [variables[i] for i in rows],
            "shock": [shock_names[j] for j in columns],
        }
        units = [Unit("cumulated, own units" if is_cumulated[i] else "own units") for i in rows]
        step_label = horizon(self._sample.index)
        facts = ChartFacts(units, size, step_label, bands=bands, simultaneous=simultaneous)
        return Responses(OutputWithBands(point, limits), axes, "response", facts)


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
    exog: TableLike | None = None,
    hac_lags: int | None = None,
    maxiter: int = 1000,
    progress: bool = True,
) -> StateSpaceFit:
    """Fit your own state space model by exact maximum likelihood.

    Parameters
    ----------
    y
        ``(time, series)``. NaN is a missing value. If the model names its series, the columns are
        put into their order.
    build
        ``build(**params)`` returns a `StateSpace`. It may raise a ValueError for invalid params.
    start
        Each free parameter's starting value, a number or an array.
    transforms
        For each bounded parameter, its transform from `varma.transforms`.
    fixed
        Parameters that are fixed at these values, whether or not `start` names them too.
    burn
        The number of initial observations that are filtered but left out of the likelihood.
    exog
        Known series from which time-varying matrices are made, matched to y by date. `build` gets
        them as its argument ``exog``, an array ``(dates, columns)``. The fit's `forecast`, `append`
        and `apply` take further dates as ``exog=``, and call `build` again.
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
    dataset = Dataset.of(y, exog=exog)
    builder = Builder(build, start, transforms, fixed).on(dataset.x)
    builder.require_signature()
    model = builder.model(builder.start)
    with quiet():  # the data have warned already
        dataset = Dataset.of(in_model_order(model, y), exog=exog)
    values = as_sample(dataset.sample.values, series=inner(model).shape[0]).values
    state_space.require_rows(model, dataset.x)
    require_same_dates(model, dataset.sample.index)
    burn = checked_burn(burn, len(values))
    if (observed := int((~np.isnan(values[burn:])).sum())) <= len(builder.start):
        raise DataError(
            f"y has {observed} observed values after the burn, but {len(builder.start)} parameters "
            f"need at least {len(builder.start) + 1}. Give some in fixed=, or add data."
        )
    maxiter = check.count("maxiter", maxiter, 1)
    with bars(progress):
        likelihood = state_space.StateSpaceLikelihood(builder, values, burn)
        estimate = state_space.estimate_state_space(likelihood, maxiter)
    estimation = StateSpaceEstimation(estimate, dataset, options, builder=builder)
    return wrap_and_warn(StateSpaceFit, AppliedStateSpace.of(estimation))
