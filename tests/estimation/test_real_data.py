import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import varma
from benchmarks import problems


def test_the_first_example_runs_without_a_warning(fred_md):
    y = fred_md.loc["1960":"2019", ["INDPRO", "CPIAUCSL", "FEDFUNDS"]]
    assert varma.hrk(y, kronecker=(2, 1, 1)).model.is_invertible
    fit = varma.fit(y, order=(1, 1))
    assert fit.converged
    assert "5495.055" in fit.summary()
    assert len(fit.forecast(12).plot()) == 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
def test_the_default_fit_beats_every_peer_and_mostly_reaches_the_best_known_peak(shared):
    data = problems.load(
        shared / "data" / "fredmd_2025-09.csv", shared / "data" / "fredqd_to_2025Q2.csv"
    )
    reached = {"auto": 0, "thorough": 0}
    for case in json.loads((shared / "reference" / "fits.json").read_text()):
        y, order = data[case["name"]]
        assert (list(y), len(y), list(order)) == (case["series"], case["n_obs"], case["order"])
        loglik = varma.fit(y, order=order).loglik
        assert loglik > case["best_peer"] - 0.01, case["name"]
        reached["auto"] += loglik > case["best_known"] - 0.01
        if loglik < case["best_known"] - 0.01:  # the wide search begins as the default does
            loglik = varma.fit(y, order=order, starts="thorough").loglik
        reached["thorough"] += loglik > case["best_known"] - 0.01
    assert reached["auto"] >= 14
    assert reached["thorough"] >= 15


def test_a_restricted_model_has_statas_likelihood_and_variances(shared):
    y = varma.read_table(shared / "data" / "manufac.csv").diff().dropna()
    stata = varma.Model(
        [[0.80580312, 0], [0.17348681, -0.48093755]],
        [[-0.51890703, 0], [0, 0]],
        np.diag([5.82e-5, 3.815e-5]),
    )
    assert stata.loglik(y) == pytest.approx(3156.056423, abs=5e-7)
    template = varma.Template.pattern(
        [[np.nan, 0], [np.nan, np.nan]], [[np.nan, 0], [0, 0]], sigma="diagonal"
    )
    fit = varma.fit(y, template, trend="n")
    assert 0 <= fit.loglik - stata.loglik(y) < 1e-4
    assert_allclose(fit.params, template.extract(stata), rtol=1e-3)
    assert_allclose(
        fit.stderr[:4], np.sqrt([0.00272999, 0.00164152, 0.00248576, 0.0049259]), rtol=1e-3
    )


def test_a_var1_has_statas_maximum(shared):
    y = varma.read_table(shared / "data" / "e1.dat")[:76]
    assert varma.fit(y, order=(1, 0), trend="n", transform="log-diff").loglik == pytest.approx(
        587.8481, abs=5e-5
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
def test_a_late_start_and_a_ragged_end_converge_and_nowcast(fred_md):
    y = fred_md.loc["1985":, ["INDPRO", "ACOGNO", "CMRMTSPLx"]]
    assert y.iloc[[0, -1]].isna().any(axis=1).all()
    fit = varma.fit(y, order=(1, 1))
    assert fit.converged
    nowcast = fit.impute().stderr.iloc[-1]
    assert nowcast["INDPRO"] == 0
    assert 0 < nowcast["CMRMTSPLx"] < 0.9 * fit.predict(len(y) - 1).stderr["CMRMTSPLx"].iloc[0]
