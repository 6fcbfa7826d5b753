"""The Minnesota prior for any parametrisation. The likelihood's search finds the mode."""

from dataclasses import replace
from typing import Any

import numpy as np

from varma._parallel import estimating
from varma._types import Array
from varma.data.dataset import Dataset
from varma.estimation.bayes.equations import Equations
from varma.estimation.bayes.minnesota import FIRST, Profile, deviations
from varma.model.echelon import diagonal_ma
from varma.model.error_correction import ErrorCorrection
from varma.model.observation import Observation, interpolate
from varma.model.specification import Prior, Specification


@estimating()
def with_prior(
    spec: Specification, dataset: Dataset, options: dict[str, Any]
) -> tuple[Specification, Array]:
    """Return the specification with a Minnesota prior, and the own and cross tightness.

    Every lag matrix is shrunk as the AR part is. The other parameters have a flat prior.
    """
    form, x = spec.form, dataset.x
    w = spec.observation.approximate(Observation.of(dataset)[1])
    is_fine = np.array(dataset.spans) == 1
    w = np.where(is_fine, dataset.sample.values, np.apply_along_axis(interpolate, 0, w))
    if isinstance(form, ErrorCorrection):  # whose random walks are built in
        w, x = np.diff(w, axis=0), x[1:]
        options = options | {"first_lag": np.zeros(form.m), "differences": [1] * form.m}
    scale, first_lag = Profile.of(w, options["first_lag"])
    own, cross = tightness = _tightness(spec, w, x, options)
    mean, precision, is_own = (
        np.zeros(form.offset.shape),
        np.zeros(form.offset.shape),
        np.eye(form.m, dtype=bool),
    )
    for name, lags in form.layout.items():
        if name in ("ar", "ma", "gamma", "sar", "sma"):
            precision[form.spans[name]] = (
                deviations(is_own, lags, own, cross, options["decay"]) ** -2
            )
        elif name == "a0":
            precision[0] = FIRST**-2
    form.split(mean).ar[:1] = np.diag(first_lag)
    prior = Prior(mean, precision * (scale / scale[:, None]) ** 2)
    return replace(spec, prior=prior), tightness


def _tightness(spec: Specification, w: Array, x: Array, options: dict[str, Any]) -> Array:
    """Return the geometric mean over equations of the tightness that a diagonal-MA pilot picks."""
    form = spec.form
    lags = max(1, min(form.layout.get("gamma", form.layout["ar"]), len(w) // 5))
    regression = replace(spec.regression, pattern=np.full(spec.regression.pattern.shape, np.nan))
    pilot = replace(
        spec,
        form=diagonal_ma(form.m, lags, min(form.q, 1)),
        regression=regression,
        observation=Observation(),
    )
    equations = Equations(pilot, w, x, options | {"half_life": np.inf}).run()
    return np.exp(np.log(equations.tightness).mean(axis=0))
