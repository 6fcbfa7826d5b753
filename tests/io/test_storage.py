import functools
import json
import operator
import os
import pickle
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma
from tests import oracles
from varma._immutable import inner
from varma.io.storage import schema


def assert_same(first, second, **future):
    assert first.summary() == second.summary()
    pd.testing.assert_frame_equal(first.data, second.data)
    pd.testing.assert_frame_equal(
        *(fit.forecast(3, levels=True, **future).conf_int() for fit in (first, second)),
        check_exact=True,
    )
    assert np.array_equal(first.irf(3), second.irf(3))


def saved(fit, folder):
    fit.save(folder / "fit.varma")
    return folder / "fit.varma"


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["fit.json"])
    change(document)
    with zipfile.ZipFile(path.with_suffix(".changed"), "w") as archive:
        for name, content in (members | {"fit.json": json.dumps(document)}).items():
            archive.writestr(name, content)
    return path.with_suffix(".changed")


FITS = {
    "ar": lambda y: varma.fit_ar(y, mean="intercept", cov="hac", hac_lags=2),
    "ols": lambda y: varma.fit(y, order=(2, 0), method="ols", trend="ct", seasonal=True),
    "conditional": lambda y: varma.fit(y, order=(1, 1), method="conditional"),
    "hrk": lambda y: varma.hrk(y.set_axis([("a", 1), 2], axis=1), kronecker=(2, 1), maxiter=2),
    "tied, with gaps": lambda y: varma.fit(
        y.mask(y > 4.5), varma.Template.final_ma(2, 1, 1), starts="hrk"
    ),
    "appended": lambda y: varma.fit(
        np.exp(y[:-5].cumsum() / 99), order=(1, 0), transform=5, trend="ct", seasonal=True
    ).append(np.exp(y.cumsum()[-5:] / 99)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_fit_comes_back_the_same_from_a_file_and_a_pickle(y, name, tmp_path):
    fit = FITS[name](y)
    for again in (varma.load(saved(fit, tmp_path)), pickle.loads(pickle.dumps(fit))):
        assert_same(fit, again)
        assert (again.template, again.long_ar_order) == (fit.template, fit.long_ar_order)
        assert repr((again.trace, again.ic_table, again.optima)) == repr(
            (fit.trace, fit.ic_table, fit.optima)
        )


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2000", periods=300, freq="B", tz="America/New_York"),
        pd.date_range("2000-01-15", periods=300, freq=pd.DateOffset(months=1), name="when"),
        pd.date_range("2000-01-01T00:00+02:00", periods=300, freq="h"),
        pd.bdate_range("2000", periods=300, freq="C", holidays=["2000-07-04", "2001-02-27"]),
        pd.period_range("1990Q1", periods=300, freq="Q-MAR"),
        pd.Index(range(1700, 2000)),
        pd.Index(1900 + np.arange(300) / 4),
        pd.Index([f"r{i}" for i in range(300)]),
    ],
)
def test_every_kind_of_index_is_kept(y, index, tmp_path):
    fit = varma.fit_ar(y.set_axis(index))
    assert_same(fit, varma.load(saved(fit, tmp_path)))


def test_a_time_zone_of_dateutil_is_kept(y, tmp_path):
    try:
        index = pd.date_range("2000", periods=300, tz="dateutil/Europe/Berlin")
    except AttributeError:
        pytest.skip("this pandas cannot use the time zones of this dateutil")
    fit = varma.fit_ar(y.set_axis(index))
    assert_same(fit, varma.load(saved(fit, tmp_path)))


def test_a_state_space_fit_keeps_all_that_needs_no_code(nile_fit, tmp_path):
    again = varma.load(saved(nile_fit, tmp_path))
    assert_same(nile_fit, again)
    assert again.with_cov("robust").stderr.equals(nile_fit.with_cov("robust").stderr)
    assert again.values == nile_fit.values
    with pytest.raises(varma.ModelError, match="holds no code"):
        again.irf(3, bands="delta")
    assert_same(nile_fit, pickle.loads(pickle.dumps(nile_fit)))


@pytest.mark.slow
def test_a_new_process_gives_the_same_summary(fit, tmp_path):
    code = "import sys, varma; print(varma.load(sys.argv[1]).summary(), end='')"
    assert (
        subprocess.check_output([sys.executable, "-c", code, saved(fit, tmp_path)], text=True)
        == fit.summary()
    )


def test_the_files_of_version_1_load():
    fit = varma.load(oracles.REFERENCE / "version-1.varma")
    levels = varma.datasets.us_macro()
    assert fit.data["unemp"].equals(levels["unemp"][1:])
    assert (fit.loglik, fit.cov_type) == (pytest.approx(744.7431355, abs=1e-6), "robust")
    assert fit.stderr["ma1[realgdp,realgdp]"] == pytest.approx(0.0980608, rel=1e-4)
    assert_allclose(
        fit.forecast(1, exog=[0.1], levels=True).mean, [[13085.51, 9.7683193]], rtol=1e-6
    )
    nile = varma.load(oracles.REFERENCE / "version-1-state-space.varma")
    assert_allclose(nile.stderr, [2586.97, 843.72], rtol=1e-3)
    assert nile.model.loglik(nile.data, burn=1) == pytest.approx(-632.537685587, abs=1e-8)


@pytest.mark.parametrize("name", ["conditional", "hrk", "ar"])
def test_regressions_and_conditional_fits_of_version_1_keep_their_numbers(name):
    fit = varma.load(oracles.REFERENCE / f"version-1-{name}.varma")
    expected = oracles.reference("version-1")[name]
    assert fit.loglik == expected["loglik"]
    assert_allclose(fit.params, expected["params"], rtol=1e-12)
    assert_allclose(fit.stderr, expected["stderr"], rtol=1e-4)
    assert_allclose(fit.residuals.iloc[[3, 4, -1]], expected["residuals"], rtol=1e-9)
    assert_allclose(fit.forecast(2).mean, expected["forecast"], rtol=1e-9)
    if fit.ic_table is not None:
        assert fit.ic_table["rows"].tolist()[:2] == [202, 201]


@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
@pytest.mark.parametrize("name", ["bridge", "minnesota", "mode", "ragged"])
def test_shrunk_fits_of_version_2_keep_their_parameters_and_point_forecasts(name, tmp_path):
    old = varma.load(oracles.REFERENCE / f"version-2-{name}.varma")
    expected = oracles.reference("version-2")[name]
    for fit in (old, varma.load(saved(old, tmp_path))):
        assert list(fit.params.index) == list(expected["params"])
        assert_allclose(fit.params, list(expected["params"].values()), rtol=1e-12)
        assert_allclose(fit.forecast(4).mean, expected["forecast"], rtol=1e-9)
        assert_allclose(fit.forecast(4, levels=True).median, expected["levels"], rtol=1e-9)
        assert fit.shifts.empty


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
def test_a_ragged_fit_of_version_2_takes_new_data_and_gives_bands():
    fit = varma.load(oracles.REFERENCE / "version-2-ragged.varma")
    y = varma.datasets.us_macro()[list(fit.data)]["1975":]
    date, bands = y.index[-1] + 1, fit.irf(2, bands="posterior", rng=0, draws=50)
    assert_allclose(fit.news(y, date, date).updated, fit.apply(y).forecast(1).mean, atol=1e-10)
    assert (np.asarray(bands.upper) > np.asarray(bands.lower))[1:].all()
    assert np.isfinite(fit.forecast(2, parameter_uncertainty=True).conf_int()).all(axis=None)
    fresh = varma.fit(y, transform=[5, 2, 2], prior=varma.Minnesota(lags=2), noise="t-garch")
    assert_allclose(fit.apply(y, refit=True).forecast(2).mean, fresh.forecast(2).mean)


@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
@pytest.mark.parametrize("name", ["bridge", "exact", "mode", "shifts", "student"])
def test_fits_of_version_3_keep_their_parameters_and_point_forecasts(name):
    fit = varma.load(oracles.REFERENCE / f"version-3-{name}.varma")
    expected = oracles.reference("version-3")[name]
    assert fit.params.to_dict() == pytest.approx(expected["params"], rel=1e-12)
    assert_allclose(fit.forecast(4, levels=True).median, expected["levels"], rtol=1e-9)
    assert len(fit.shifts) == expected["shifts"]


@pytest.mark.parametrize("name", ["sampled", "given", "state-space"])
def test_fits_of_version_4_keep_their_tables_and_point_forecasts(name):
    fit = varma.load(oracles.REFERENCE / f"version-4-{name}.varma")
    expected = oracles.reference("version-4")[name]
    assert_allclose(fit.to_frame(), np.array(expected["table"], dtype=float), rtol=1e-9)
    assert_allclose(fit.forecast(4).mean, expected["mean"], rtol=1e-9)
    assert fit.converged == (name != "given")


def test_a_posterior_mode_of_version_4_keeps_its_weaker_penalty(tmp_path):
    """The figures are those that release c193c49 computed."""
    old = varma.load(oracles.REFERENCE / "version-4-mode.varma")
    for fit in (old, varma.load(saved(old, tmp_path))):
        values = [fit.log_density().value(share * fit.params) for share in (1, 0.98)]
        assert values == pytest.approx([-206.922210296, -207.635044498], abs=1e-6)
        assert fit.stderr.iloc[4] == pytest.approx(0.451237, rel=1e-4)


def test_a_time_varying_model_of_version_6_keeps_its_states():
    fit = varma.load(oracles.REFERENCE / "version-6-state-space.varma")
    expected = oracles.reference("version-6")["state-space"]
    assert_allclose(fit.smoothed_states().mean, expected["states"], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("version", "name"),
    [
        *((5, name) for name in ("penalised", "pruned", "mode", "hrk")),
        *((6, name) for name in ("cca", "degree", "minnesota")),
        *((7, name) for name in ("block", "seasonal", "mode")),
    ],
)
def test_fits_from_version_5_on_keep_their_tables_and_point_forecasts(version, name):
    fit = varma.load(oracles.REFERENCE / f"version-{version}-{name}.varma")
    expected = oracles.reference(f"version-{version}")[name]
    assert fit.method == expected["method"]
    assert_allclose(fit.to_frame()[["estimate", "stderr"]], expected["table"], rtol=1e-4)
    assert_allclose(fit.forecast(4).mean, expected["mean"], rtol=1e-9)


@pytest.mark.parametrize(
    "change",
    [
        {"penalty": None},
        {"method": "exact"},
        {"options": {"search": "everywhere"}},
    ],
    ids=str,
)
def test_a_penalised_fit_whose_parts_disagree_is_refused(y, change, tmp_path):
    path = saved(varma.fit(y, order=(1, 1), method="penalised"), tmp_path)
    with pytest.raises(varma.DataError, match="damaged"):
        varma.load(rewritten(path, lambda document: document["varma"].update(change)))


def keys(node, path=""):
    """The path of every field of a document."""
    if isinstance(node, list):
        return {key for item in node for key in keys(item, path)}
    if not isinstance(node, dict) or list(node) == ["array"]:
        return {path}
    return {key for name, value in node.items() for key in keys(value, f"{path}/{name}")}


def document(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("fit.json"))


def test_the_fields_written_are_those_of_the_current_versions_fixtures(tmp_path):
    fixtures = sorted(oracles.REFERENCE.glob(f"version-{schema.VERSION}*.varma"))
    assert len(fixtures) >= 3, "a new version needs fixtures"
    assert sorted(schema.MIGRATIONS) == list(range(1, schema.VERSION))
    for path in fixtures:
        assert keys(document(saved(varma.load(path), tmp_path))) == keys(document(path))


def test_a_field_added_to_an_estimate_is_not_written(y, tmp_path):
    fit = varma.fit_ar(y)
    before = keys(document(saved(fit, tmp_path)))
    vars(inner(fit).estimation.estimate)["novelty"] = 1
    assert keys(document(saved(fit, tmp_path))) == before


def test_a_pickle_is_about_the_size_of_the_data(model):
    y = model.simulate(20_000, rng=0)
    fit = varma.fit(y, order=(1, 1), starts="hrk")
    fit.summary()
    assert len(pickle.dumps(fit)) < 1.2 * y.nbytes


def test_a_newer_version_says_to_upgrade(fit, tmp_path):
    with pytest.raises(varma.DataError, match=r"version 99.*upgrade"):
        varma.load(rewritten(saved(fit, tmp_path), lambda document: document.update(version=99)))


def test_a_truncated_or_damaged_file_is_refused_or_harmless(fit, tmp_path):
    path, rng = saved(fit, tmp_path), np.random.default_rng(0)
    content = path.read_bytes()
    for place in rng.integers(len(content), size=60):
        path.write_bytes(content[:place])
        with pytest.raises(varma.DataError, match="truncated"):
            varma.load(path)
        path.write_bytes(content[:place] + bytes([content[place] ^ 255]) + content[place + 1 :])
        try:
            assert varma.load(path).params.equals(fit.params)
        except varma.DataError:
            continue


@pytest.mark.slow
def test_a_wrong_field_ends_only_in_the_packages_own_error(fit, nile_fit, tmp_path):
    rng, refused = np.random.default_rng(0), 0

    def spoil(node):
        key = rng.choice(list(node) if isinstance(node, dict) else len(node))
        if isinstance(node[key], dict | list) and node[key] and rng.random() < 0.85:
            return spoil(node[key])
        node[key] = [None, -1, 10**12, "text", [], {"array": "0.npy"}, {"array": "3.npy"}][
            rng.integers(7)
        ]

    for original in (fit, nile_fit):
        path = saved(original, tmp_path)
        for _ in range(60):
            try:
                varma.load(rewritten(path, spoil)).forecast(2)
            except varma.VarmaError:
                refused += 1
    assert refused > 80


def fields(node, path=()):
    """The path of each named field of a document, but for an index's frequency and zone."""
    if isinstance(node, dict) and list(node) != ["array"]:
        for name in sorted(node.keys() - {"freq", "zone"}):
            yield (*path, name)
            yield from fields(node[name], (*path, name))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["3-shifts", "3-student", "4-state-space", "5-hrk", "5-mode", "5-penalised"]
)
def test_a_file_that_lacks_any_field_is_refused_at_load(name, tmp_path):
    path = Path(shutil.copy(oracles.REFERENCE / f"version-{name}.varma", tmp_path))
    for *parents, last in fields(document(path)):

        def remove(node, parents=parents, last=last):
            del functools.reduce(operator.getitem, parents, node)[last]

        if last not in ("starts", "search"):  # files of earlier releases lack these
            with pytest.raises(varma.DataError, match="damaged"):
                varma.load(rewritten(path, remove))


@pytest.mark.parametrize(
    ("name", "place", "value"),
    [
        ("5-mode", "data/codes", None),
        ("5-mode", "data/keeps_levels", None),
        ("5-mode", "varma/options/minnesota/ma", None),
        ("5-mode", "varma/noise/series", "text"),
        ("3-shifts", "data/aggregates", [["last", 1], ["last", 1], ["mean", 2]]),
        ("5-pruned", "varma/options/guarded", "text"),
        ("4-state-space", "state_space/covariances", []),
        ("4-state-space", "state_space/model/transition", 2.5),
        ("4-state-space", "state_space/model/selection", None),
    ],
)
def test_a_wrong_value_is_refused_at_load(name, place, value, tmp_path):
    path = Path(shutil.copy(oracles.REFERENCE / f"version-{name}.varma", tmp_path))
    *parents, last = place.split("/")

    def spoil(node):
        functools.reduce(operator.getitem, parents, node)[last] = value

    with pytest.raises(varma.DataError, match="damaged"):
        varma.load(rewritten(path, spoil))


@pytest.mark.parametrize(("field", "factor"), [("offset", 0), ("weights", [1e300] + [1] * 10)])
def test_a_singular_or_overflowing_model_is_refused_at_load(field, factor, tmp_path):
    source, path = oracles.REFERENCE / "version-5-mode.varma", tmp_path / "fit.varma"
    member = document(source)["varma"]["template"][field]["array"]
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            with old.open(name) as given, new.open(name, "w") as file:
                if name == member:
                    np.save(file, np.load(given) * factor)
                else:
                    file.write(given.read())
    with pytest.raises(varma.DataError, match="overflow, or its a0 is singular"):
        varma.load(path)


def test_a_failed_write_leaves_the_old_file_and_no_other(fit, tmp_path, monkeypatch):
    path = saved(fit, tmp_path)
    before = path.read_bytes()

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(varma.DataError, match="No space"):
        fit.with_cov("opg").save(path)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)
