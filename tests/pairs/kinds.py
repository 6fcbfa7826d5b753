"""The kinds of fit, and the simulated data and arguments of any set of them.

A new kind is one entry of `KINDS`. Four of them are sequences: the fit is not fresh, but has gone
through `append`, `apply`, `at` or `load` before the operations begin.
"""

import io
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import combinations

import numpy as np
import pandas as pd

import varma

ROWS, STEPS = 150, 6  # the sample ends with a quarter, and two more follow
NAMES = ["a", "b", "c"]
UNITS, FAR_UNITS = np.array([1.1, 0.8, 1.05]), np.array([1000.0, 0.01, 7.0])
PERIOD = 3  # of the seasonal factor: a year would make the state four times as long
DATES = pd.period_range("2000-01", periods=ROWS + 2 * STEPS, freq="M")
X = pd.DataFrame({"x": np.random.default_rng(1).normal(size=len(DATES))}, DATES)

AR = np.array([[0.6, 0.0, 0.1], [0.2, 0.5, 0.0], [0.1, 0.2, 0.5]])
MA = np.array([[0.4, 0.1, 0.0], [0.0, 0.4, 0.1], [0.1, 0.0, 0.3]])
IMPACT = np.array([[1.0, 0.0, 0.0], [0.3, 0.9, 0.0], [0.4, 0.3, 0.7]])
RELATION, LOADING = np.array([1.0, -1.0, 0.5]), np.array([-0.3, 0.2, -0.2])
NU, GARCH_A, GARCH_B = 5, 0.2, 0.7


def simulated(ar, garch):
    """A VARMA(1,1) around zero with t shocks. All kinds share its random numbers."""
    rng = np.random.default_rng(0)
    tails = np.sqrt((NU - 2) / rng.chisquare(NU, (len(DATES), 1)))
    w, u, variance, rows = np.zeros(3), np.zeros(3), np.ones(3), []
    for shock in tails * rng.normal(size=(len(DATES), 3)) @ IMPACT.T:
        if garch:
            variance = 1 - GARCH_A - GARCH_B + GARCH_A * u**2 + GARCH_B * variance
        w, u = ar @ w + MA @ u + np.sqrt(variance) * shock, np.sqrt(variance) * shock
        rows.append(w)
    return pd.DataFrame(rows, DATES, NAMES)


def plus(column, *weights):
    return lambda y: y + np.outer(column, weights)


def seasonal_sums(y):
    """Undo the filter (1 - L^s) / (1 - 0.2 L^s)."""
    return (y - 0.2 * y.shift(PERIOD, fill_value=0)).groupby(DATES.month % PERIOD).cumsum()


def missing(**rows):
    return lambda y: y.assign(**{n: y[n].mask(DATES.isin(DATES[at])) for n, at in rows.items()})


def quarterly(y):
    return y.assign(c=y["c"].rolling(3).mean().where(DATES.month % 3 == 0))


def appended(estimate, y, exog):
    return estimate(y.iloc[:-STEPS]).append(y.iloc[-STEPS:], **exog)


def applied(estimate, y, exog):
    """The data begin before the estimate's sample, so every row has another number."""
    return estimate(y.iloc[STEPS:]).apply(y, **exog)


def at_other_params(estimate, y, exog):
    """A common factor on the lags means the same in any units and any order of the series."""
    fit = estimate(y)
    return fit.at(0.97 * fit.params.filter(regex=r"^(ar|ma|alpha)\d*\["))


def loaded(estimate, y, exog):
    estimate(y).save(file := io.BytesIO())
    return varma.load(io.BytesIO(file.getvalue()))


@dataclass(frozen=True)
class Kind:
    """What one feature adds to the call and to the data."""

    options: dict = field(default_factory=dict)  # two kinds that share a keyword make no pair
    defaults: dict = field(default_factory=dict)  # these give way to another kind's options
    effect: Callable = lambda y: y  # on the modelled series, before any transform is undone
    hide: Callable = lambda y: y  # on the levels
    delays: dict = field(default_factory=dict)  # by series, the last rows that are not yet known
    nests: dict | None = None  # the options of a smaller model
    sequence: Callable | None = None  # leads from the estimator and the data to the fit


SEASON = np.sin(2 * np.pi * DATES.month.to_numpy() / 12)
PUSH = X["x"].ewm(alpha=0.5, adjust=False).mean()
KINDS = {
    "rank": Kind({"rank": 1}),
    # Leaving a series out means the same in any units. The first rules out the usual normalisation.
    "relations": Kind(
        {"rank": 1, "relations": varma.Relations([{"b": 1}, {"c": 1}])},
        effect=lambda y: y.assign(b=y["b"] - y["a"]),
    ),
    "dummies": Kind({"seasonal": True}, effect=plus(SEASON, 1, -1, 2), nests={"seasonal": False}),
    "some_dummies": Kind(
        {"seasonal": ["a"]}, effect=plus(SEASON, 1, 0, 0), nests={"seasonal": False}
    ),
    "seasonal": Kind({"seasonal_order": (0, 1, 1, PERIOD)}, {"trend": "n"}, effect=seasonal_sums),
    "prior": Kind({"prior": "minnesota", "order": None}, {"starts": "auto"}),
    "prior_order": Kind({"prior": "minnesota"}),
    "block": Kind({"prior": varma.Minnesota(exogenous="a"), "order": None}, {"starts": "auto"}),
    "t": Kind({"noise": "t"}),
    "garch": Kind({"noise": "t-garch"}, nests={"noise": "t"}),
    # Quarterly values do not identify a monthly MA term.
    "aggregate": Kind({"aggregate": {"c": "mean"}}, {"order": (1, 0)}, hide=quarterly),
    "gaps": Kind(hide=missing(a=[40, 90, 91], b=[90], c=[71])),
    "late": Kind(hide=missing(b=slice(24))),
    "ragged": Kind(delays={"b": 2, "c": 1}),
    "ols": Kind({"method": "ols"}, {"order": (2, 0), "starts": "auto"}),
    "penalised": Kind({"method": "penalised"}),
    "chosen": Kind({"order": None}),
    "degree": Kind({"order": None, "degree": 2}),
    "cca": Kind({"method": "cca"}),  # which stands for `varma.cca`
    "conditional": Kind({"method": "conditional"}),
    "hrk": Kind({"method": "hrk"}, {"starts": "auto"}),
    "fixed": Kind({"fixed": {"ar1[a,b]": 0}}),
    "exog_mean": Kind({"exog": X, "exog_in": "mean"}, effect=plus(X["x"], 1, 0.5, -0.5)),
    "exog_equation": Kind({"exog": X, "exog_in": "equation"}, effect=plus(PUSH, 2, 1, -1)),
    "trend": Kind({"trend": "ct"}, effect=plus(range(len(DATES)), 0.01, 0.02, -0.01)),
    "logs": Kind({"transform": {"a": "log", "b": "level", "c": "log"}}),
    "differences": Kind({"transform": {"a": "log-diff", "b": "diff", "c": "diff"}}),
    "outlier": Kind(effect=plus(np.isin(range(len(DATES)), [80, ROWS - 1]), -20, 0, 0)),
    "append": Kind(sequence=appended),
    "apply": Kind(sequence=applied),
    "at": Kind(sequence=at_other_params),
    "load": Kind(sequence=loaded),
}
#: An outlier is special only where it becomes a shift, which takes three other kinds. And `cca`
#: takes few keywords.
PAIRED = [name for name in KINDS if name not in ("outlier", "cca")]
#: Options that a pair needs in the place of its kinds' own.
JOINT = {(kind, "fixed"): {"fixed": {"alpha[c,ec1]": 0}} for kind in ("rank", "relations")}
JOINT["block", "fixed"] = {"fixed": {"ar1[c,b]": 0}}
JOINT["degree", "fixed"] = {"fixed": {"ma1[a,b]": 0}}
PLAIN = {"order": (1, 1), "starts": "hrk", "progress": False}

PAIRS = [
    (),
    *combinations(PAIRED, 1),
    *(
        (one, other)
        for one, other in combinations(PAIRED, 2)
        if not KINDS[one].options.keys() & KINDS[other].options.keys() and not KINDS[one].sequence
    ),
    # The calls that the manual recommends have a third kind.
    ("prior", "garch", "differences"),
    ("prior", "garch", "ragged"),
    ("prior", "t", "differences"),
    ("prior", "t", "aggregate"),
    ("prior", "garch", "aggregate"),
    ("some_dummies", "block", "garch", "differences"),
    ("some_dummies", "block", "aggregate"),
    ("prior", "garch", "differences", "outlier"),
    *(("prior", "garch", "differences", name) for name in KINDS if KINDS[name].sequence),
    # A gap in a differenced series makes the likelihood observe its levels.
    ("prior", "t", "gaps", "differences"),
    ("gaps", "ols", "differences"),
    ("cca",),
    *(
        ("cca", name)
        for name in KINDS
        if KINDS[name].sequence or "transform" in KINDS[name].options
    ),
    *(("gaps", "ols", "differences", name) for name in KINDS if KINDS[name].sequence),
]


class Case:
    """The data and the fit of some kinds, with what several operations need of them."""

    def __init__(self, names, folder):
        self.names, self.kinds, self.folder = names, [KINDS[name] for name in names], folder
        self.options, self._ahead = dict(PLAIN), {}
        for part in (*(k.defaults for k in self.kinds), *(k.options for k in self.kinds)):
            self.options |= part
        self.options |= JOINT.get(names, {})
        self.delays = {name: rows for kind in self.kinds for name, rows in kind.delays.items()}
        self.transform = self.options.get("transform", dict.fromkeys(NAMES, "level"))
        self.logged = [name for name in NAMES if "log" in self.transform[name]]
        self.differenced = [name for name in NAMES if "diff" in self.transform[name]]
        self.monthly = [name for name in NAMES if name not in self.options.get("aggregate", ())]
        self.sequence = self.kinds[-1].sequence if names else None
        self.is_normal = "noise" not in self.options
        self.exog = {"exog": X} if "exog" in self.options else {}
        #: The values of `levels=` that give different results.
        self.views = (False, True) if {"transform", "seasonal_order"} & {*self.options} else (True,)

    @cached_property
    def levels(self):
        """All dates, as they are published in the end."""
        ar = np.eye(3) + np.outer(LOADING, RELATION) if "rank" in self.options else AR
        y = simulated(ar, garch=self.options.get("noise") == "t-garch")
        for kind in self.kinds:
            y = kind.effect(y)
        y[self.differenced] = (y[self.differenced] + 0.8).cumsum()
        if self.options.get("trend") != "n":
            y += 10
        y[self.logged] = np.exp(y[self.logged] / 100)
        for kind in self.kinds:
            y = kind.hide(y)
        return y

    def known(self, rows=ROWS):
        """The data as they stand after so many rows."""
        y = self.levels.to_numpy()[:rows].copy()
        for name, delay in self.delays.items():
            y[-delay:, NAMES.index(name)] = np.nan
        return pd.DataFrame(y, DATES[:rows], NAMES)

    def fresh(self, y, **changes):
        if "cca" in self.names:
            return varma.cca(y, 3, transform=self.options.get("transform"))
        return varma.fit(y, **self.options | changes)

    def estimate(self, y, **changes):
        """The fit to these data, after any sequence."""
        if self.sequence is None:
            return self.fresh(y, **changes)
        return self.sequence(partial(self.fresh, **changes), y, self.exog)

    def ahead(self, fit, steps=STEPS, levels=True, **options):
        if options:
            return fit.forecast(steps, levels=levels, **self.exog, **options)
        key = id(fit), steps, levels  # the entry holds the fit, so its id is not used again
        if key not in self._ahead:
            self._ahead[key] = fit, fit.forecast(steps, levels=levels, **self.exog)
        return self._ahead[key][1]

    def linear(self, levels):
        """The levels, or their logs where those are modelled."""
        values, columns = levels.to_numpy(copy=True), [NAMES.index(name) for name in self.logged]
        values[:, columns] = np.log(values[:, columns])
        return pd.DataFrame(values, levels.index, NAMES)

    @cached_property
    def fit(self):
        return self.estimate(self.known())

    @cached_property
    def unmoved(self):
        """The fit on the sample that it was estimated on."""
        rows = {appended: slice(-STEPS), applied: slice(STEPS, None)}.get(self.sequence)
        return self.fit if rows is None else self.fresh(self.known().iloc[rows])

    @property
    def estimated(self):
        """The fresh fit with which the sequence began."""
        return self.refitted if self.sequence is at_other_params else self.unmoved

    @cached_property
    def refitted(self):
        """A fresh fit to the same data."""
        return self.fit if self.sequence is None else self.fresh(self.known())

    @cached_property
    def forecasts(self):
        return {levels: self.ahead(self.fit, levels=levels) for levels in self.views}

    @cached_property
    def forecast(self):
        return self.forecasts[True]

    @cached_property
    def responses(self):
        return np.asarray(self.fit.irf(ROWS))

    def next_row(self, errors):
        """A row that is so many standard errors above its forecast."""
        row = self.forecast.median.to_numpy()[:1] + errors * self.forecast.stderr.to_numpy()[:1]
        row[:, [name not in self.monthly for name in NAMES]] = np.nan
        return pd.DataFrame(row, DATES[ROWS : ROWS + 1], NAMES)

    @cached_property
    def longer(self):
        """A fresh fit to one more ordinary row."""
        return self.fresh(pd.concat([self.known(), self.next_row(0.5)]))

    @cached_property
    def rescaled(self):
        """A fresh fit in other units."""
        return self.fresh(self.known() * UNITS)
