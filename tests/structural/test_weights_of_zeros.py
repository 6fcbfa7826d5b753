"""The importance weights of zero restrictions, and the units of the series."""

import numpy as np
import pytest

import varma

SHOCKS = (
    varma.Restrictions("money")
    .zero("money", "realgdp")
    .sign("money", "tbilrate", +1)
    .sign("money", "cpi", -1)
)
LOGGED = ["realgdp", "cpi", "realinv"]


@pytest.fixture(scope="module")
def levels():
    return varma.datasets.us_macro()[[*LOGGED, "tbilrate"]]


def responses(y, bands="rotations", shocks=SHOCKS, **options):
    fit = varma.fit(y, order=(2, 0), method="ols", **options)
    return fit.irf(8, shocks, bands, rng=0, draws=200)


def with_logs(levels, factor):
    return levels.assign(**{name: factor * np.log(levels[name]) for name in LOGGED})


@pytest.mark.parametrize("bands", ["rotations", "posterior"])
@pytest.mark.parametrize(("ours", "theirs"), [("log", "level"), ("log-diff", "diff")])
def test_logged_series_are_weighed_in_per_cent(levels, bands, ours, theirs):
    found = responses(levels, bands, transform=dict.fromkeys(LOGGED, ours))
    expected = responses(with_logs(levels, 100), bands, transform=dict.fromkeys(LOGGED, theirs))
    np.testing.assert_allclose(found.weights, expected.weights, rtol=1e-6)
    in_per_cent = np.asarray(found.median) * np.array([100, 100, 100, 1])[:, None]
    np.testing.assert_allclose(in_per_cent, expected.median, atol=1e-6)


def test_a_zero_on_impact_weighs_a_draw_by_the_length_of_its_impact_in_per_cent(levels):
    found = responses(levels, transform=dict.fromkeys(LOGGED, "log"))
    lengths = np.linalg.norm(found.samples[:, 0, :, 0] * [100, 100, 100, 1], axis=1)
    np.testing.assert_allclose(found.weights, lengths / lengths.sum())


def test_units_that_dominate_the_weights_are_named(levels):
    with pytest.warns(varma.IdentificationWarning, match="those of 'tbilrate' dominate"):
        responses(with_logs(levels, 1))
    with pytest.warns(varma.IdentificationWarning, match="those of 'tbilrate' dominate"):
        responses(with_logs(levels, 100).assign(tbilrate=100 * levels["tbilrate"]))


def test_units_that_do_not_enter_the_weights_give_no_warning(levels):
    y = with_logs(levels, 100)
    large = responses(y.assign(realgdp=1000 * y["realgdp"]))  # whose impact is zero
    np.testing.assert_allclose(large.weights, responses(y).weights, rtol=1e-6)
    signs = varma.Signs({"money": {"tbilrate": +1}})
    assert np.ptp(responses(with_logs(levels, 1), shocks=signs).weights) == 0


@pytest.mark.parametrize(
    "call",
    [
        lambda huge: SHOCKS.sign("money", "realinv", +1, huge),
        lambda huge: SHOCKS.zero("money", huge),
        lambda huge: SHOCKS.shock_sign("money", huge, +1),
        lambda huge: SHOCKS.dominates("money", "cpi", huge),
        varma.Restrictions,
        varma.Template.echelon,
    ],
)
def test_a_huge_range_is_refused_before_it_is_listed(call):
    with pytest.raises(varma.ArgumentError, match="fewer"):
        call(range(10**15))
