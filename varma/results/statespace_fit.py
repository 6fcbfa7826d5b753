"""A fitted user-defined state space model."""

import copy
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from varma import _checks as check
from varma._errors import warn_unused
from varma._types import Array, Numbers
from varma.analysis.forecast.predictive import Predictive
from varma.analysis.structural.responses import summed
from varma.analysis.structural.units import Unit
from varma.analysis.uncertainty.bands import alphas, delta
from varma.analysis.uncertainty.source import Estimated
from varma.models.immutable import inner
from varma.models.statespace import filtering, smoothing
from varma.models.statespace.model import Orthogonal, StateSpace
from varma.records.statespace import AppliedStateSpace
from varma.results.plots.captions import Setting, horizon
from varma.results.prediction import Prediction
from varma.results.responses import Responses
from varma.results.result import Result


class StateSpaceFit(Result[AppliedStateSpace]):
    """The result of `varma.fit_state_space`."""

    @property
    def model(self) -> StateSpace:
        """The model at the estimate."""
        return self._inner.estimation.estimate.model

    def __repr__(self) -> str:
        return (
            f"<varma.StateSpaceFit: {len(self._inner.params)} parameters, "
            f"{self.n_valid} observations, "
            f"loglik {self.loglik:.3f}{self._state}>"
        )

    @property
    def values(self) -> dict[str, Any]:
        """The arguments of `build` at the estimate, the fixed ones too."""
        return copy.deepcopy(self._inner.estimation.estimate.values)

    def smoothed_states(self, names: Any = None) -> Prediction:
        """The states given the whole sample.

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

    def filtered_states(self, names: Any = None) -> Prediction:
        """The states given the data up to each date.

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
        found = filtering.filtered(inner(self.model), self._inner.y)
        return self._states(found.filtered_state, found.filtered_cov, names)

    @check.flags
    def irf(
        self,
        steps: int,
        shocks: Orthogonal | Numbers | None = "cholesky",
        bands: Literal["delta"] | None = None,
        *,
        impulse: Any = None,
        response: Any = None,
        states: bool = False,
        cumulative: Any = False,
        alpha: float | Sequence[float] = 0.05,
        simultaneous: bool = False,
    ) -> Responses:
        """Impulse responses ``[step, variable, shock]`` for steps 0..steps.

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
        whole = self.model.irf(steps, shocks, states=states)
        names = self.model.state_names if states else self._dataset.sample.names
        own = shocks is None or isinstance(shocks, str)
        labels = self.model.shock_names if own else [f"shock{j + 1}" for j in range(whole.shape[2])]
        rows = check.positions("series", response, names)
        columns = check.positions("shock", impulse, labels)

        sums = summed(cumulative, names)[:, None]

        def part(values: Array) -> Array:
            return np.where(sums, values.cumsum(axis=0), values)[:, rows][:, :, columns]

        axes = {
            "step": range(steps + 1),
            "variable": [names[i] for i in rows],
            "shock": [labels[j] for j in columns],
        }
        point, limits = part(whole), None
        warn_unused("bands", simultaneous=simultaneous and bands is None)
        if bands is not None:
            check.choice("bands", bands, ("delta",))
            slopes = self._inner.estimation.errors.slopes(
                lambda at: part(
                    self._inner.estimation.model_at(at).irf(steps, shocks, states=states)
                ),
                self._inner.params,
                whole.size,
            )
            limits = {a: delta(point, slopes, a, simultaneous) for a in alphas(alpha)}
        size = "{shocks} of the given impacts"
        if own:
            size = "{shocks} of size 1" if shocks is None else "{shocks} of one standard deviation"
        units = [Unit("cumulated, own units" if sums[i, 0] else "own units") for i in rows]
        setting = Setting(
            units, size, horizon(self._dataset.sample.index), bands=bands, simultaneous=simultaneous
        )
        return Responses(Estimated(point, limits), axes, "response", setting)

    def _states(self, mean: Array, cov: Array, names: Any) -> Prediction:
        labels = self.model.state_names
        kept = check.positions("state", names, labels)
        distribution = Predictive.of(mean[:, kept], cov[:, kept, kept])
        return Prediction(distribution, [labels[i] for i in kept], self._dataset.sample.index, None)
