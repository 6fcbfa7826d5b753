"""An argument with labels is matched by them, and never by position."""

import numpy as np
import pandas as pd
import pytest

import varma


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_kronecker_indices_and_orders_go_by_name(y, kind):
    expected = varma.Template.echelon((2, 1))
    indices = kind({"prices": 1, "output": 2})
    assert varma.hrk(y, kronecker=indices).template == expected
    assert varma.fit(y, kronecker=indices, method="penalised").template == expected
    assert varma.hrk(y, order=kind({"q": 0, "p": 2})).model.order == (2, 0)
    with pytest.raises(varma.ArgumentError, match="kronecker lacks 'output'"):
        varma.hrk(y, kronecker=kind({"prices": 1}))
    with pytest.raises(varma.ArgumentError, match="There is no series 'wages'"):
        varma.hrk(y, kronecker=kind({"prices": 1, "wages": 1}))


@pytest.mark.parametrize(
    ("names", "expected"), [([1, 0], (1, 2)), ([1, 2], (2, 1)), (["a", "b"], (2, 1))]
)
def test_default_labels_are_names_only_if_the_series_have_them(y, names, expected):
    y = y.set_axis(names, axis=1)
    assert varma.hrk(y, kronecker=pd.Series([2, 1])).template == varma.Template.echelon(expected)
    found = varma.fit_ar(y, p_max=1, transform=pd.Series([2, 1])).data
    differenced = names[expected.index(2)]
    np.testing.assert_allclose(found[differenced], y[differenced].diff()[1:])


@pytest.mark.parametrize("wrap", [varma.Relations, lambda frame: frame])
@pytest.mark.parametrize(("names", "beta"), [([2, 0, 1], [0, 1, -1]), ([1, 2, 3], [1, -1, 0])])
def test_a_frame_of_relations_goes_by_name(wrap, names, beta):
    model = varma.Model.from_error_correction(-0.3 * np.array(beta), beta)
    y = pd.DataFrame(model.simulate(200, rng=0), columns=names)
    fit = varma.fit(y, order=(1, 0), rank=1, relations=wrap(pd.DataFrame([1.0, -1.0, 0.0])))
    assert fit.beta["ec1"].tolist() == beta


def test_one_series_under_two_labels_is_refused(y):
    with pytest.raises(varma.ArgumentError, match="'output' is named twice"):
        varma.fit_ar(y, transform={"output": "diff", 0: "level"})


def test_weights_and_values_of_a_wald_test_go_by_name(fit):
    weights = pd.Series(np.arange(len(fit.params)), fit.params.index)
    expected = fit.wald_test(weights.to_numpy()).statistic
    for given in (weights[::-1], weights[::-1].to_frame().T):
        assert fit.wald_test(given).statistic == pytest.approx(expected)
    names = list(fit.params.index[:3])
    assert fit.wald_test(names, fit.params[names[::-1]]).statistic == 0


def test_a_fitted_template_warns_on_series_in_another_order(y):
    template = varma.hrk(y, kronecker=(2, 1)).template
    with pytest.warns(varma.TemplateWarning, match="go by position"):
        varma.hrk(y[["prices", "output"]], template)
