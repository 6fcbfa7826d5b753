"""The operations on a fit's density, draws and chains, each with the identity that it must keep."""

import pickle
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pandas as pd

import varma
from tests.pairs.agreement import ALPHAS, QUANTILE, close, has_quantiles, same_fit
from tests.pairs.kinds import DATES, ROWS
from tests.pairs.operations import FUTURE, operation
from varma._immutable import inner, wrap
from varma.estimation.estimate import Chains
from varma.estimation.nuts import WhitenedPosterior


def _nearby(case):
    """A point half of the way to a draw."""
    return ((case.fit.params + case.estimated.draws(1, rng=0).iloc[0]) / 2).to_numpy()


def _has_slope(what, function, point, direction):
    high, low = (function(point + step * direction)[0] for step in (1e-4, -1e-4))
    close(what, function(point)[1] @ direction, (high - low) / 2e-4, tolerance=1e-3)


@operation
def at(case):
    """At a draw a fit has those parameters, and from there it comes back to itself."""
    draw = case.estimated.draws(2, rng=0).iloc[1]
    other = case.fit.at(draw)
    close("params", other.params, draw, abs(draw) + case.estimated.stderr)
    assert other.stderr.isna().all(), "it has standard errors"
    assert not other.converged, "it is called converged"
    back = other.at(case.fit.params)
    close("mean", case.ahead(back).mean, case.forecast.mean, case.forecast.stderr)
    if len(case.names) < 2:
        other.save(case.folder / "at.varma")
        same_fit(case, varma.load(case.folder / "at.varma"), other)


@operation
def log_density(case):
    """It is the Kalman filter's likelihood plus any prior, and its gradient is its slope."""
    density, point = pickle.loads(pickle.dumps(case.fit.log_density())), _nearby(case)
    if "prior" in case.options:  # whose log density is the same on any data
        own = case.estimated
        log_prior = own.optima["loglik"].iloc[0] - own.loglik
        close("value", own.log_density().value(own.params), own.optima["loglik"].iloc[0])
        if case.is_normal:
            close("value", density.value(own.params), case.fit.at(own.params).loglik + log_prior)
    else:
        close("value", density.value(point), case.fit.at(point).loglik)
    _has_slope("gradient", density.value_and_gradient, point, point - case.fit.params.to_numpy())


@operation
def sample(case):
    """The sampler's gradient is its slope. Single kinds run chains, which is slow."""
    record = inner(case.estimated)
    if len(case.names) < 2 and find_spec("nutpie"):
        sampled = case.fit.sample(20, rng=0, chains=2)
        assert np.isfinite(sampled.stderr).all(), "no standard errors"
        sampled.save(case.folder / "sampled.varma")
        close("stderr", varma.load(case.folder / "sampled.varma").stderr, sampled.stderr)
        return
    case.fit.log_density()  # which refuses as `sample` does
    target = WhitenedPosterior(record.estimation.estimate, record.y, record.dataset.x)
    direction = np.random.default_rng(0).normal(size=target.size) / target.size**0.5
    spec, point = record.spec, _nearby(case)
    u = target.white(spec.theta(point), spec.coefs(point))
    close("params", target.params(u[None])[0], point, case.estimated.stderr)
    _has_slope("gradient", target, u, direction)


@operation
def mixture(case):
    """A sampled fit's predictions mix those at its draws. Here its chains have only two."""
    if {"prior", "block"} & {*case.names} or (
        len(case.names) > 1 and "aggregate" not in case.names
    ):
        return
    draws, flags = case.estimated.draws(2, rng=0).to_numpy(), np.zeros((2, 1), dtype=bool)
    sizes = np.ones(draws.shape[1])
    chains = Chains(draws[:, None], 1.0 * flags, flags, flags, sizes, sizes)
    record = inner(case.fit.at(case.estimated.params))
    estimation = inner(case.estimated).estimation.with_chains(chains)
    sampled = wrap(varma.Fit, replace(record, estimation=estimation))
    found, parts = case.ahead(sampled), [case.ahead(case.fit.at(one)) for one in draws]
    if not case.logged:
        close("mean", found.mean, (parts[0].mean + parts[1].mean) / 2, found.stderr)
    has_quantiles(np.concatenate([one.simulate(2000, rng=i) for i, one in enumerate(parts)]), found)
    padded = sampled.append(pd.DataFrame(np.nan, FUTURE, found.mean.columns), **case.exog)
    others = sampled.predict(DATES[ROWS], FUTURE[-1], levels=True, **case.exog)
    for other in (others, padded.impute(levels=True)):
        close("mean", other.mean.loc[FUTURE], found.mean, found.stderr, 1e-3)
        limits = found.conf_int(ALPHAS[1])
        width = np.tile(limits["upper"] - limits["lower"], 2)
        close("quartiles", other.conf_int(ALPHAS[1]).loc[FUTURE], limits, width, QUANTILE)
    if "aggregate" in case.names:
        means = [one.nowcast(**case.exog).mean for one in (sampled, *map(case.fit.at, draws))]
        close("nowcast", means[0], (means[1] + means[2]) / 2)
