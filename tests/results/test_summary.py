import pickle
from xml.etree import ElementTree

import numpy as np
import pytest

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
