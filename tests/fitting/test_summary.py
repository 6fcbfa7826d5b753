import pickle
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.api import VAR

import varma

ODD = ["<b>&$x_1$", r"=50% \{a}^#~"]


def test_the_summary_states_the_equation_method_constants_and_tests(fit):
    text = fit.summary()
    for part in (
        "w[t] = ar1 w[t-1] + u[t] + ma1 u[t-1]",
        "exact maximum likelihood",
        "1950Q1 to 2024Q4",
        "intercept",
        f"{fit.model.intercept[1]:.4f}",
        f"{fit.bic:.3f}",
        "ma1[output,prices]",
        "Ljung-Box(40)",
        "Portmanteau",
    ):
        assert part in text
    assert pickle.loads(pickle.dumps(text)).as_latex() == text.as_latex()


def test_users_names_stay_text_in_html_and_latex(y):
    fit = varma.fit_ar(y.set_axis(ODD, axis=1))
    summary = fit.summary()
    cells = [
        "".join(cell.itertext())
        for cell in ElementTree.fromstring(summary._repr_html_()).iter("td")
    ]
    assert set(ODD) <= set(cells)
    for shown in (summary, fit.forecast(2), fit.irf(2)):
        assert "$" not in shown._repr_html_()
        assert "<b>" not in shown._repr_html_()
    assert r"\textless{}b\textgreater{}\&\$x\_1\$" in summary.as_latex()
    assert r"=50\% \textbackslash{}\{a\}\textasciicircum{}\#\textasciitilde{}" in summary.as_latex()


def test_a_long_var_is_cut_to_a_screen_and_can_be_had_whole():
    fit = varma.fit(np.random.default_rng(0).normal(size=(300, 5)), order=(12, 0), method="ols")
    assert len(fit.summary().splitlines()) < 50
    assert "full=True" in fit.summary()
    whole = fit.summary(full=True)
    assert all(name in whole for name in fit.params.index)
    tabulars = whole.as_latex().split(r"\begin{tabular}")[1:]
    assert max(one.count(r"\\") for one in tabulars) <= 41
    assert all(one.count(r"\toprule") == one.count(r"\bottomrule") == 1 for one in tabulars)


def test_twenty_series_take_two_screens():
    y = np.random.default_rng(0).normal(size=(120, 20))
    assert len(varma.fit(y, prior="minnesota", noise="t-garch").summary().splitlines()) <= 100


def test_roots_are_given_with_their_inverses(y):
    lines = varma.fit(y, order=(2, 0), method="ols").summary(full=True).splitlines()
    root = abs(VAR(y.to_numpy()).fit(2).roots).min()
    first = next(line for line in lines if line.startswith("AR "))
    assert f"{root:.4f}" in first
    assert first.endswith(f"{1 / root:.4f}")


def test_t_shocks_are_not_held_against_a_model_that_assumes_them(model):
    u = stats.multivariate_t(shape=model.sigma, df=4).rvs(3000, random_state=0)
    y = model.simulate(3000, noise=u)
    normal, student = (varma.fit(y, order=(1, 1), noise=noise) for noise in ("normal", "t"))
    assert normal.normality_test().pvalue < 1e-6 < 0.05 < student.normality_test().pvalue
    nu, z = student.params["nu"], student.standardised_residuals.dropna().iloc[:, 0]
    scores = stats.norm.ppf(stats.t(nu, scale=np.sqrt(1 - 2 / nu)).cdf(z))
    assert_allclose(student.diagnostics()["jarque_bera"].iloc[0], stats.jarque_bera(scores)[0])
    assert "Normal scores" in student.summary()
    assert "Normal scores" not in normal.summary()


def test_whatever_a_fit_returns_is_labelled_and_converts_to_an_array(fit):
    shapes = {
        (13,): [fit.params, fit.stderr],
        (13, 2): [fit.conf_int()],
        (300, 2): [fit.residuals, fit.impute(), fit.predict(), fit.structural_shocks()],
        (3, 2): [fit.forecast(3), fit.forecast(3).stderr],
        (3, 2, 2): [fit.irf(2), fit.fevd(3), fit.irf(2, bands="delta").lower],
    }
    for shape, results in shapes.items():
        for result in results:
            assert np.asarray(result).shape == shape
            assert "prices" in repr(result)


def test_a_fit_cannot_be_changed_through_its_input_or_output(y):
    data = y.copy()
    fit = varma.fit_ar(data)
    before = fit.summary()
    for frame in (data, fit.data, fit.residuals, fit.params, fit.cov):
        frame.iloc[:] = 0.0
    with pytest.raises(AttributeError):
        fit.loglik = 0
    assert fit.summary() == before


@pytest.mark.parametrize("options", [{"prior": "minnesota"}, {"order": (1, 0)}])
def test_the_shocks_law_has_no_test_against_zero_and_intervals_in_its_range(fred_levels, options):
    y = fred_levels.loc["1960":, ["INDPRO", "PAYEMS"]]
    fit = varma.fit(y, transform="log-diff", noise="t-garch", **options)
    table = fit.to_frame(1e-6)
    is_law = table.index.str.match("nu|garch")
    law = table[is_law]
    assert (table["pvalue"].isna() == is_law).all()
    assert ((law["lower"] < law["estimate"]) & (law["estimate"] < law["upper"])).all()
    assert (law.filter(like="nu", axis=0)["lower"] > 2).all()
    garch = law.filter(like="garch", axis=0)
    assert 0 < garch["lower"].min() < garch["upper"].max() < 1
    narrow = fit.to_frame(0.99)[is_law]
    width = 2 * stats.norm.ppf(0.505) * narrow["stderr"]
    assert_allclose(narrow["upper"] - narrow["lower"], width, rtol=1e-3)
    lines = [line for line in fit.summary().splitlines() if line.startswith(("nu", "garch"))]
    assert [len(line.split()) for line in lines] == [5] * len(law)


def test_the_summary_says_why_rows_are_not_used(fit, fred_levels):
    assert "Not used" not in fit.summary()
    y = fred_levels.loc["1990":"2019", ["INDPRO", "PAYEMS"]].copy()
    y.iloc[100, 0] = np.nan
    text = varma.fit(y, transform="log-diff", prior="minnesota", noise="t").summary()
    assert "352 used of 359" in text
    assert "Not used: 6 presample, 1 with missing values" in " ".join(text.split())
