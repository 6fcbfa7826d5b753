import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import varma
from benchmarks.designs import HARD_DESIGNS
from tests import oracles

REFERENCE = oracles.reference("hrk")


@pytest.mark.parametrize("case", REFERENCE["cases"], ids=lambda case: case["name"])
def test_every_result_is_rldms(case):
    sample, template = REFERENCE["samples"][case["sample"]], oracles.rldm_template(case["template"])
    fit = varma.hrk(
        sample["y"], template, e=sample["u"] if case["use_true_noise"] else None, **case["options"]
    )
    expected = dict(case["expected"])
    long_ar = (
        None if fit.ic_table is None else {"p_max": len(fit.ic_table) - 1, "p": fit.long_ar_order}
    )
    assert long_ar == expected.pop("long_ar")
    assert len(fit.trace) == fit.iterations
    found = dict(zip("ab", fit.model.polynomials(), strict=True)) | {
        "sigma_chol": np.linalg.cholesky(fit.model.sigma),
        "theta": oracles.rldm_theta(template, fit.params[: template.n_params]),
        "mean": fit.model.mean,
        "last_residual": fit.residuals.iloc[-1],
    }
    for name, value in expected.items():
        assert_allclose(
            found[name] if name in found else getattr(fit, name),
            value,
            rtol=0,
            atol=1e-8,
            err_msg=name,
        )


def test_missing_rows_of_the_noise_leave_out_the_rows_that_need_them(model, y):
    e = model.residuals(y)
    e[[0, 1, 2, 50]] = np.nan
    assert varma.hrk(y, order=(1, 1), e=e).n_valid == 300 - 4 - 2
    residuals = varma.fit_ar(y).residuals
    assert_allclose(
        varma.hrk(y, order=(1, 1), e=residuals.dropna()[["prices", "output"]]).params,
        varma.hrk(y, order=(1, 1)).params,
    )


def test_fixed_values_other_than_zero_are_kept(model):
    template = varma.Template.pattern(
        [[0.7, np.nan], [np.nan, np.nan]], [[np.nan, -0.1], [np.nan, np.nan]]
    )
    fit = varma.hrk(model.simulate(20_000, rng=0), template, maxiter=5)
    assert fit.template == template
    assert_allclose(fit.params[: template.n_params], template.extract(model), atol=0.03)


@pytest.mark.parametrize(
    ("template", "change"),
    [
        (varma.Template.final_ma(2, 1, 1), r"ma1\[output,output\].*no longer tied"),
        (
            varma.Template.pattern(np.full((2, 2), np.nan), sigma="diagonal"),
            "sigma is unrestricted",
        ),
    ],
)
def test_a_template_out_of_reach_is_widened_with_a_warning_that_says_how(y, template, change):
    with pytest.warns(varma.TemplateWarning, match=change):
        fit = varma.hrk(y, template)
    assert fit.template.n_params == template.n_params + 1
    assert_allclose(fit.template.extract(fit.model), fit.params[:-2])


def test_an_equation_without_coefficients_still_gets_its_intercept(y):
    fit = varma.hrk(y, kronecker=(0, 1), mean="intercept")
    assert fit.model.mean[0] == pytest.approx(y["output"][-fit.n_valid :].mean())


@pytest.mark.filterwarnings("ignore::varma.UnitRootWarning")
def test_explosive_iterates_are_repaired_and_reported():
    repairs = 0
    for seed in range(12):
        y = np.diff(np.random.default_rng(seed).normal(size=(81, 3)), axis=0)
        template = [varma.Template.pq(3, 2, 2), varma.Template.diagonal_ma(3, 1, 2)][seed % 2]
        with varma._errors.quiet():
            fit = varma.hrk(y, template, maxiter=10)
        assert fit.model.is_invertible
        assert abs(fit.residuals).max(axis=None) < 20
        if fit.trace["repaired"].any():
            repairs += 1
            with pytest.warns(varma.RepairWarning, match="invertible region"):
                varma.hrk(y, template, maxiter=10)
    assert repairs >= 6


def test_stage_three_closes_most_of_the_gap_to_the_maximum(model):
    y = model.simulate(3000, rng=0)
    top = varma.fit(y, order=(1, 1), method="conditional").loglik
    gaps = [
        top
        - oracles.conditional_loglik(
            varma.hrk(y, order=(1, 1), mean="intercept", stage3=third).model, y
        )
        for third in (False, True)
    ]
    assert 0 < gaps[1] < gaps[0] / 5


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"maxiter": 3, "mean": "intercept"}, {"stage3": True}])
def test_standard_errors_match_the_spread_of_the_estimates(options):
    model = varma.Template.echelon((1, 0)).fill([0.5, 0.6, 0.7, 0.3, 1, 0.3, 1])
    study = varma.monte_carlo(
        model,
        lambda y: varma.hrk(y, kronecker=(1, 0), p_max=14, ic="max", **options),
        1500,
        300,
        rng=0,
    )
    assert_allclose(study.stderr.mean(), study.estimates.std(), rtol=0.12)


def test_gaps_are_refused_by_series_and_date(y):
    y = y.copy()
    y.loc["1951Q2", "prices"] = np.nan
    for estimate in (
        lambda: varma.hrk(y, order=(1, 1)),
        lambda: varma.fit(y, order=(1, 1), method="conditional"),
        lambda: varma.fit_ar(y, method="whittle"),
    ):
        with pytest.raises(varma.DataError, match=r"'prices' at 1951Q2.*method='exact'"):
            estimate()


def test_a_long_autoregression_that_is_too_short_is_reported(y):
    with pytest.warns(varma.IdentificationWarning, match="ic='max'"):
        varma.hrk(y, order=(2, 1), p_max=1)


@pytest.mark.parametrize("presample", ["auto", "zero", "condition"])
def test_a_stationary_sample_gets_the_textbooks_sigma_unless_asked_to_condition(presample):
    """The first observations of this persistent design are dozens of shocks from the mean."""
    y = HARD_DESIGNS[2, 1].simulate(200, rng=1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = varma.hrk(y, kronecker=(2, 1), presample=presample)
    is_told = any("presample='condition'" in str(one.message) for one in caught)
    assert is_told == (presample == "auto")
    assert varma.RepairWarning not in [one.category for one in caught]
    model = fit.model.reduced()
    from_zeros = oracles.recursion(-model.ma, -model.ar, y - model.mean)
    u = oracles.conditional_residuals(fit.model, y) if presample == "condition" else from_zeros
    u = u[-fit.n_valid :]
    assert_allclose(fit.model.sigma, u.T @ u / len(u), rtol=1e-8)
    assert_allclose(fit.residuals[-fit.n_valid :], u, atol=1e-8)


@pytest.mark.filterwarnings("ignore::varma.UnitRootWarning")
def test_levels_can_have_the_textbooks_zero_presample_too(ramey):
    fit = varma.hrk(ramey, order=(2, 1), presample="zero")
    u = oracles.recursion(-fit.model.ma, -fit.model.ar, ramey.to_numpy() - fit.model.mean)
    u = u[-fit.n_valid :]
    assert_allclose(fit.model.sigma, u.T @ u / len(u), rtol=1e-6)
    assert fit.apply(ramey, refit=True).params.equals(fit.params)
