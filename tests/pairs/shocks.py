"""The operations on a fit's structural shocks, each with the identity that it must keep."""

from functools import partial

import numpy as np
import pandas as pd

import varma
from tests.pairs.agreement import close
from tests.pairs.kinds import DATES, NAMES, PERIOD, ROWS, STEPS, X
from tests.pairs.operations import operation
from tests.pairs.recording import keep

SIGNS = varma.Signs({"boom": {"a": +1, "b": +1}})


def _sizes(case):
    """The standard deviation of each series' shock, as a column."""
    return np.linalg.norm(case.responses[0], axis=1, keepdims=True)


@operation
def irf(case):
    """Responses follow the model's recursion from a triangular impact."""
    model, impact = case.fit.model, case.responses[0]
    close("impact", np.triu(impact, 1), np.zeros((3, 3)), _sizes(case))
    expected = [impact]
    for step in range(14):
        moving = model.ma[step] @ impact if step < len(model.ma) else 0 * impact
        expected.append(moving + sum(map(np.matmul, model.ar, expected[::-1])))
    close("responses", case.responses[:15], expected, _sizes(case))


@operation
def irf_levels(case):
    """Responses of the levels, differenced, are those of the modelled series."""
    found = np.array(case.fit.irf(14, levels=True))
    for i in map(NAMES.index, case.differenced):
        found[:, i] = np.diff(found[:, i], axis=0, prepend=0)
    if "seasonal_order" in case.options:
        found[PERIOD:] -= found[:-PERIOD]
    close("responses", found, case.responses[:15], _sizes(case))


@operation
def schemes(case):
    """Other schemes divide the same covariance."""
    impact, sizes = case.responses[0], _sizes(case)
    sigma = impact @ impact.T
    for found in (case.fit.irf(0, "long_run"), case.fit.irf(0, ordering=NAMES[::-1])):
        other = np.asarray(found)[0]
        close("covariance", other @ other.T, sigma, sizes * sizes.T)
    close("generalised", np.asarray(case.fit.irf(0, "generalised"))[0], sigma / sizes.T, sizes)


@operation
def fevd(case):
    """Variance shares are those of the squared responses."""
    squares = np.cumsum(case.responses[:STEPS] ** 2, axis=0)
    close("shares", case.fit.fevd(STEPS), squares / squares.sum(axis=2, keepdims=True))


def _banded(case, method, bands, shocks="cholesky", draws=20):
    """Bands have a width wherever the result is no constant, and no draw fails."""
    found = method(2, shocks, bands, rng=0, draws=draws, progress=False)
    width = np.asarray(found.upper) - np.asarray(found.lower)
    keep("limits", found.lower, found.upper)
    assert (width >= 0).all(), "a limit is NaN, or the limits cross"
    assert (width[:, 1:, 0] > 0).all(), "a band has no width"
    assert not found.failed, f"{found.failed} draws failed"
    return found


def _keeps_estimate(case, bands, draws=20, shares=True):
    found = _banded(case, case.fit.irf, bands, draws=draws)
    close("responses", found, case.responses[:3], _sizes(case))
    if shares:
        close("shares", _banded(case, case.fit.fevd, bands, draws=draws), case.fit.fevd(2))


@operation
def delta(case):
    _keeps_estimate(case, "delta")


@operation
def bootstrap(case):
    _keeps_estimate(case, "bootstrap", draws=2, shares=len(case.names) < 2)  # each draw is a fit


@operation
def posterior(case):
    _keeps_estimate(case, "posterior")


def _has_bands_of_its_estimate(case, **options):
    """Moving a fit to other rows of the same series changes neither responses nor bands."""
    for bands in ("posterior", "bootstrap")[: 1 + ("prior" not in case.options)]:
        if bands == "posterior" and "at" in case.names:
            continue
        found, expected = (
            fit.irf(2, bands=bands, rng=0, draws=4, bias_correct=False, progress=False, **options)
            for fit in (case.fit, case.unmoved)
        )
        assert not found.failed, f"{found.failed} draws failed"
        assert (np.asarray(found.upper) > np.asarray(found.lower))[0, 0, 0], "a band has no width"
        for part in ("values", "lower", "upper"):
            close(part, getattr(found, part), getattr(expected, part), _sizes(case))


@operation
def instrument(case):
    """The shock of an instrument is estimated on the sample of the estimate."""
    if len(case.names) < 2 or case.sequence or "aggregate" in case.names:
        z = case.refitted.residuals["a"] / _sizes(case)[0] + X["x"]
        _has_bands_of_its_estimate(case, shocks=varma.Instrument(z, "a"))


@operation
def announcements(case):
    """An instrument that is dated by days, two in each month, is that of their monthly sums."""
    z = (case.refitted.residuals["a"] / _sizes(case)[0] + X["x"]).dropna()
    days = z.index.start_time
    events = pd.concat([(z - 1).set_axis(days.shift(9, "D")), pd.Series(1.0, days.shift(20, "D"))])
    found, expected = (case.fit.irf(0, varma.Instrument(values, "a")) for values in (events, z))
    close("impact", found, expected, _sizes(case))


@operation
def volatility(case):
    """A date's shocks have that date's volatility, also at a date after the estimate's sample."""
    if "garch" in case.names and (len(case.names) < 2 or case.sequence):
        if "apply" not in case.names:  # whose filter of the volatility starts at another row
            _has_bands_of_its_estimate(case, volatility=DATES[100])
        last = DATES[ROWS - 1]
        bands = "posterior" if "prior" in case.options else "bootstrap"
        found = _banded(case, partial(case.fit.irf, volatility=last), bands, draws=2)
        sizes = np.linalg.norm(np.asarray(found)[0], axis=1)
        close("sizes", sizes, case.fit.volatility.loc[last], sizes)


@operation
def rotations(case):
    """A shock that signs identify meets them, and is one standard deviation."""
    found = _banded(case, case.fit.irf, "rotations", SIGNS)
    assert (np.asarray(found.lower)[0, :2] > 0).all(), "the band breaks the signs"
    weights = np.linalg.solve(case.responses[0], np.asarray(found)[0, :, 0])
    close("size", weights @ weights, 1)
    if len(case.names) < 2:  # each call draws a thousand rotations for its estimate
        shares = np.asarray(_banded(case, case.fit.fevd, "rotations", SIGNS).upper)
        assert (shares <= 1).all(), "a share is above 1"


@operation
def structural_shocks(case):
    """Passed through the responses, they give the historical decomposition's last row."""
    shocks = np.nan_to_num(np.asarray(case.fit.structural_shocks()))
    expected = np.einsum("tij,tj->ij", case.responses[: len(shocks)], shocks[::-1])
    parts = np.asarray(case.fit.historical_decomposition())[-1, :, :3]
    if len(case.fit.shifts):
        shifts = case.fit.shifts.reindex(case.fit.data.index, fill_value=0)
        # A shift does not propagate, so its effects after the impact are missing from the sum.
        lost = np.einsum("tij,tj->i", case.fit.irf(len(shocks) - 1, None)[1:], shifts[-2::-1])
        close("sum", parts.sum(axis=1), expected.sum(axis=1) - lost, _sizes(case)[:, 0])
    else:
        close("parts", parts, expected, _sizes(case))


@operation
def history(case):
    """The parts add up to the data, which are imputed where there are gaps."""
    parts = np.asarray(case.fit.historical_decomposition())
    close("sum", parts.sum(axis=2), case.fit.impute().mean, _sizes(case).T)


@operation
def history_bands(case):
    found = case.fit.historical_decomposition(rng=0, bands="posterior", draws=2)
    width = np.asarray(found.upper) - np.asarray(found.lower)
    keep("limits", found.lower, found.upper)
    assert (width[-1, :, 0] > 0).all(), "a band has no width"


@operation
def recent_history(case):
    """From a date on, parts in levels are convolutions, and add up to the data in every draw."""
    rows, bands = 14, None if "at" in case.names else "posterior"
    history = case.fit.historical_decomposition(
        rng=0, start=DATES[ROWS - rows], levels=True, bands=bands, draws=2
    )
    levels, sizes = case.linear(case.fit.impute(levels=True).median), _sizes(case)
    close("sum", history.values.sum(axis=2), levels[-rows:], sizes.T)
    factors = [100 if name in case.logged else 1 for name in NAMES]
    changes = history.growth(PERIOD).values.sum(axis=2) / factors
    close("growth", changes, levels.diff(PERIOD)[-rows:], sizes.T)
    for parts in history.samples:  # no series lacks its value in the third row from the end
        close("draw", parts[-3].sum(axis=1)[:2], levels.iloc[-3, :2], sizes[:2, 0])
    if not len(case.fit.shifts):
        shocks = np.asarray(case.fit.structural_shocks())[: -rows - 1 : -1]
        expected = np.einsum("tij,tj->ij", case.fit.irf(rows - 1, levels=True), shocks)
        close("parts", history[-1, :, :3], expected, sizes)
    if len(case.fit.shifts):
        apart = case.fit.historical_decomposition(
            start=DATES[ROWS - rows], levels=True, outliers=True
        )
        close("baseline", apart[..., -1], history[..., -1], sizes.T)
    without = case.linear(history.counterfactual("b"))
    close("counterfactual", without, levels[-rows:] - history[..., 1], sizes.T)


@operation
def stated_size(case):
    """A shock of a stated size is a multiple of one of a standard deviation."""
    found = case.fit.irf(2, impulse="b", size={"b": 0.25})[..., 0]
    close(
        "responses",
        found * case.responses[0, 1, 1] / 0.25,
        case.responses[:3, :, 1],
        _sizes(case).T,
    )


@operation
def mixed_scenario(case):
    """A mixture over rotations meets its condition, and the other series may stay in levels."""
    if len(case.names) < 2 or case.sequence or "block" in case.names:
        target = case.next_row(0.5)["a"].iloc[0]
        options = {"driven_by": "boom", "shocks": SIGNS, "rng": 0, "rotations": 5}
        mixed = case.ahead(case.fit, 2, given={"a": [target]}, **options).growth(1, series="b")
        close("condition", mixed.mean["a"].iloc[0], target, case.forecast.stderr["a"].iloc[0])


@operation
def to_xarray(case):
    """The numbers stay, and a label selects what it does in the result."""
    fit, date = case.fit, case.forecast.mean.index[1]
    responses, history = fit.irf(2), fit.historical_decomposition()
    paths = case.forecast.simulate(2, rng=0)
    for result in (responses, history, paths, fit.structural_shocks()):
        close("values", result.to_xarray(), result, tolerance=0)
    for result, label in [
        (responses, {"shock": "b"}),
        (history, {"date": fit.data.index[-1]}),
        (paths, {"date": date}),
    ]:
        close("selection", result.to_xarray().sel(label), result.sel(**label), tolerance=0)
    found = case.forecast.to_xarray().sel(date=date)
    close("mean", found["mean"], case.forecast.mean.loc[date], tolerance=0)
    close("upper", found["upper"], case.forecast.conf_int()["upper"].loc[date], tolerance=0)


@operation
def restrictions(case):
    """Triangular zeros are Cholesky's. Under zeros, signs and narrative, each draw meets them."""
    zeros = varma.Restrictions(NAMES).zero("b", "a").zero("c", ["a", "b"])
    close("triangular", case.fit.irf(2, zeros), case.responses[:3], _sizes(case))
    row = len(case.fit.residuals) - 2 * PERIOD
    without_narrative = varma.Restrictions("x").zero("x", "a").sign("x", "b", +1)
    shocks = without_narrative.shock_sign("x", row, +1)
    found = _banded(case, case.fit.irf, "posterior", shocks, draws=4)
    close("zero", found.samples[:, 0, 0, 0], np.zeros(4), _sizes(case)[0])
    assert (found.samples[:, 0, 1, 0] > 0).all(), "a draw breaks its sign"
    weighted = case.fit.irf(0, without_narrative, rng=0, draws=4, bands="rotations")
    per_cent = [100 if name in case.logged else 1 for name in NAMES]
    lengths = np.linalg.norm(weighted.samples[:, 0, :, 0] * per_cent, axis=1)
    close("weights", weighted.weights, lengths / lengths.sum())
    assert np.asarray(case.fit.structural_shocks(shocks, 0))[row, 0] > 0, "the narrative fails"


@operation
def max_share(case):
    """Its share is that of the first principal component of the series' responses."""
    paths = case.responses[:STEPS, 1]
    found = case.fit.fevd(STEPS, varma.MaxShare("b", STEPS))[-1, 1, 0]
    close("share", found, np.linalg.norm(paths, 2) ** 2 / (paths**2).sum())


@operation
def conversions(case):
    """A stationary model's relatives have its autocovariances. One with unit roots has none."""
    model = case.fit.model
    found = model.marginal([2, 0])
    autocov = model.autocov(6)
    unit = np.sqrt(np.outer(*[np.diagonal(autocov[0])] * 2))
    kept = np.ix_([2, 0], [2, 0])
    close("marginal", found.autocov(6), autocov[:, *kept], unit[kept])
    close("sampled", model.aggregate(3, "last").autocov(2), autocov[::3], unit)
    close("VAR", model.var_approximation(2).autocov(2), autocov[:3], unit)
    close("reflected", model.reflect(model.zeros()[:1]).autocov(6), autocov, unit)


@operation
def by_data(case):
    """Shocks that the data identify give back the data, through the structural model."""
    schemes = [varma.VolatilityChange(DATES[70]), varma.NonGaussian()]
    is_plain = len(case.names) < 2 and not {"prior", "block", "prior_order", "at"} & set(case.names)
    if is_plain and len(case.fit.model.zeros()) == 3:
        schemes.append(varma.NonGaussian(invertible=False))
    for shocks in schemes:
        found, history = case.fit.identify(shocks), case.fit.historical_decomposition(shocks)
        impact, sizes = found.impact.to_numpy(), _sizes(case)
        close("total", history.values.sum(axis=2), case.fit.impute().mean, sizes.T)
        e = np.nan_to_num(case.fit.structural_shocks(shocks))
        responses = found.model.irf(len(e) - 1, impact)
        close("last parts", history.values[-1, :, :3], (responses * e[::-1, None]).sum(0), sizes)
        if len(case.names) < 2 and "at" not in case.names:
            bands = "posterior" if "prior" in case.options else "bootstrap"
            close("responses", _banded(case, case.fit.irf, bands, shocks, 3), responses[:3], sizes)


@operation
def own_rule(case):
    """A function that takes Cholesky's factor gives Cholesky's responses."""
    found = case.fit.irf(2, lambda model, residuals: np.linalg.cholesky(model.sigma))
    close("responses", found, case.responses[:3], _sizes(case))


@operation
def anderson_rubin(case):
    """With a strong instrument, the band is bounded and holds the estimate."""
    z = case.refitted.residuals["a"] / _sizes(case)[0] + 0.3 * X["x"]
    found = case.fit.irf(2, varma.Instrument(z, "a"), "anderson-rubin", size="unit")
    keep("limits", found.lower, found.upper)
    below, above = found.values - found.lower.values, found.upper.values - found.values
    assert np.isfinite(below + above).all(), "the band is unbounded"
    assert (np.minimum(below, above)[:, 1:] > 0).all(), "the band does not hold the estimate"
