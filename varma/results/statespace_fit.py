"""A fitted user-defined state space model."""

import copy
import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ModelError, warn_unused
from varma._types import Array
from varma.analysis import bands as band_methods
from varma.analysis.forecasting import Process
from varma.data.dataset import Dataset
from varma.data.sample import Sample
from varma.estimation import covariance
from varma.estimation.custom import CustomEstimate, CustomLikelihood, custom_source
from varma.estimation.family import Family
from varma.models import filtering, smoothing
from varma.models.statespace import StateSpace
from varma.results import report
from varma.results.cube import Cube
from varma.results.prediction import Prediction
from varma.results.responses import Responses
from varma.results.result import Result
from varma.results.structural import summed
from varma.results.summary import Table


class Solution(NamedTuple):
    """All that a fit knows without its `build`, which is code and cannot be saved."""

    model: StateSpace
    params: Array
    names: list[str]
    values: dict[str, Any]
    fixed: tuple[str, ...]
    burn: int
    estimate: CustomEstimate


class StateSpaceFit(Result):
    """The result of `varma.fit_state_space`."""

    #: The model at the estimate.
    model: StateSpace
    _solution: Solution
    _family: Family | None

    def __init__(
        self,
        solution: Solution,
        family: Family | None,
        dataset: Dataset,
        cov: tuple[str, int | None],
    ) -> None:
        y = dataset.sample.values
        self._set(
            model=solution.model,
            loglik=float(solution.estimate.loglik),
            converged=bool(solution.estimate.converged),
            iterations=int(solution.estimate.iterations),
            _params=solution.params,
            _names=solution.names,
            _counted=(np.arange(len(y)) >= solution.burn) & ~np.isnan(y).all(axis=1),
            _notes=solution.estimate.notes,
            _cov_options=cov,
            _covs={},
            _dataset=dataset,
            _solution=solution,
            _family=family,
        )

    def __repr__(self) -> str:
        return (
            f"<varma.StateSpaceFit: {len(self._params)} parameters, {self.n_valid} rows, "
            f"loglik {self.loglik:.3f}{'' if self.converged else ', NOT converged'}>"
        )

    @property
    def values(self) -> dict[str, Any]:
        """The arguments of `build` at the estimate, the fixed ones too."""
        return copy.deepcopy(self._solution.values)

    def smoothed_states(self, names: Any = None) -> Prediction:
        """The states, or the named ones, given the whole sample."""
        return self._states(
            *smoothing.smooth(self.model._system, self._dataset.sample.values), names
        )

    def filtered_states(self, names: Any = None) -> Prediction:
        """The states, or the named ones, given the data up to each date."""
        found = filtering.filtered(self.model._system, self._dataset.sample.values)
        return self._states(found.filtered_state, found.filtered_cov, names)

    @check.flags
    def irf(
        self,
        steps: int,
        shocks: Any = "cholesky",
        bands: str | None = None,
        *,
        impulse: Any = None,
        response: Any = None,
        states: bool = False,
        cumulative: Any = False,
        alpha: float = 0.05,
        simultaneous: bool = False,
    ) -> Responses:
        """Responses ``[step, variable, shock]`` of the series, or of the `states`.

        `shocks` is as for `StateSpace.irf`, and `bands` is None or ``"delta"``. The other
        arguments are those of `Fit.irf`.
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
            "step": pd.RangeIndex(steps + 1),
            "variable": [names[i] for i in rows],
            "shock": [labels[j] for j in columns],
        }
        point = Cube(part(whole), axes, "response")
        if bands is None:
            warn_unused("bands", simultaneous=simultaneous)
            return Responses(point)
        check.choice("bands", bands, ("delta",))
        slopes = self._slopes(
            lambda at: part(self._model_at(at).irf(steps, shocks, states=states)),
            self._params,
            whole.size,
        )
        return Responses(
            point, band_methods.delta(point.values, slopes, check.significance(alpha), simultaneous)
        )

    def __getstate__(self) -> dict[str, Any]:
        covs = {key: cov for key, cov in self._covs.items() if key != "source"}
        return super().__getstate__() | {"_covs": covs}

    def _states(self, mean: Array, cov: Array, names: Any) -> Prediction:
        labels = self.model.state_names
        kept = check.positions("state", names, self.model.state_names)
        centre = Sample(mean[:, kept], tuple(labels[i] for i in kept), self._dataset.sample.index)
        return Prediction(centre, cov[:, kept, kept], None)

    @property
    def _built_by(self) -> Family:
        if self._family is None:
            raise ModelError(
                "This needs the function that builds the model, and a file holds no code. Call "
                "varma.fit_state_space again, with start=fit.values."
            )
        return self._family

    def _model_at(self, params: Array) -> StateSpace:
        if params is self._params:
            return self.model
        return self._built_by.build(**self._built_by.values_of(params))

    def _source(self) -> covariance.Source:
        likelihood = CustomLikelihood(
            self._built_by, self._dataset.sample.values, self._solution.burn
        )
        return custom_source(likelihood, self._solution.estimate.x)

    def _process(self, params: Array, x: Array) -> Process:
        return Process(self._model_at(params)._system, np.zeros((len(x), len(self.model.design))))

    def _filter(self) -> filtering.Innovations:
        return filtering.innovations(self.model._system, self._dataset.sample.values)

    def _dynamic_parameters(self) -> int:
        """All but as many as the errors' variances and the means take."""
        m = len(self.model.design)
        return max(0, len(self._params) - m - int(np.count_nonzero(self.model.obs_intercept)))

    def _description(self) -> report.Description:
        values = self._solution.values
        shown = {
            name: report.number(float(value))
            for name, value in values.items()
            if isinstance(value, numbers.Real)
        }
        fixed = [(name, shown.get(name, "(no number)")) for name in self._solution.fixed]
        equations = [
            "y[t] = obs_intercept + design x[t] + e[t]",
            "x[t+1] = state_intercept + transition x[t] + selection n[t+1]",
            f"States: {', '.join(map(str, self.model.state_names))}",
        ]
        title = f"State space model for {', '.join(map(str, self._dataset.sample.names))}"
        return report.Description(
            title,
            report.METHODS["exact"],
            equations,
            [Table(("Fixed", "value"), fixed, "lr")] if fixed else [],
        )
