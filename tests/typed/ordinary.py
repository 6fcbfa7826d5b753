"""Code that mypy must pass, beyond the manual's, with the types that it must find. Never run."""

from typing import Final, assert_type, cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import varma

y = varma.datasets.us_macro()
fit = varma.load("a.varma")
assert_type(fit, varma.Fit)
assert_type(fit.forecast(4), varma.Forecast)
assert_type(fit.irf(8), varma.Responses)
assert_type(fit.append(y).news(y).growth(4), varma.News)
assert_type(fit.plot_roots(), Axes)
assert_type(cast(varma.StateSpaceFit, varma.load("b.varma")).smoothed_states(), varma.Prediction)

responses = fit.irf(8, bands="delta")
responses.sel(shock="a").plot()
assert_type(responses.sel(shock="a"), pd.DataFrame)
assert_type(responses.sel(shock=("a", 1)), pd.DataFrame)
responses.lower.sel(shock="a").plot()
assert_type(responses.sel(shock="a", variable=0), pd.Series)
assert_type(responses.sel(step=0, shock="a", variable="b"), np.float64)
assert_type(fit.historical_decomposition().sel(date=pd.Period("2000Q1")), pd.DataFrame)
responses.to_xarray().sel(shock="a")
fit.forecast(4).to_xarray()["mean"].sel(series="a")
if fit.beta is not None:
    fit.beta.round(2)

noise: Final = "t"
varma.fit(y, noise=noise)

# A choice stands beside numbers of any kind.
for impact in (np.eye(2), [[1.0], [0.5]], (1, 0), y.cov(), y.std(), None):
    fit.irf(8, impact)
    fit.model.irf(8, impact)
varma.fit(y, starts=fit.params, transform=y.count(), aggregate={"a": ("mean", 3), "b": "sum"})
varma.StateSpace(1, 1, 1, init=(np.zeros(1), 1e6))
varma.StateSpace(np.eye(2), [1, 1], 1, init=["diffuse", "stationary"])
varma.backtest(y, start="2000", benchmarks=["ar", "minnesota"])

# A dict that is built beforehand has keys of the type str.
fits, models, lags = {"a": fit}, {"a": varma.fit_ar}, {"a": 1}
varma.compare(fits)
varma.backtest(y, models, start="2000", publication_lags=lags)
signs = {"boom": {"a": +1}}
fit.irf(8, varma.Signs(signs))

# Data come in any of these containers.
for data in (y, y["realgdp"], np.ones((9, 2)), [[1.0, 2.0]], (1, 2), {"a": [1.0]}):
    varma.fit(data, exog=data)
varma.fit(y, relations=[{"a": 1, "b": -1}], fixed=fit.params)
varma.fit(y, rank=1, relations=varma.Relations({"a": [1, 0]}))
