"""The strings that an annotation allows are those that the call takes."""

import inspect
import io
import re
import typing

import pytest

import varma
from tests import pages
from tests.test_docs import CALLS, HINTED, members
from tests.typed import check
from varma.io.readers.table import frequency_named

# Arguments that take any text.
FREE = {"sheet", "sep", "encoding", "missing", "columns", "date", "path", "names", "start"}
FREE |= {"weights", "params"}  # the names of parameters
FREE |= {"fixed", "truth", "transforms", "statistics", "units", "label"}
FREE_IN = {("Restrictions", "shocks"), ("Template.restrict", "weights")}
# Spellings that an error's message does not offer.
SYNONYMS = {"ic": {"hq"}, "frequency": {"yearly", *"DWMQYA"}}


def leaves(hint):
    """The literal strings in a type hint, and the type str if it is there."""
    if isinstance(hint, str) or hint is str:
        yield hint
    for part in typing.get_args(hint):
        yield from leaves(part)


def arguments():
    for name, call in CALLS.items():
        function = call.__init__ if inspect.isclass(call) else call
        hints = typing.get_type_hints(function, localns=HINTED)
        for one in inspect.signature(call).parameters.values():
            yield name, one, set(leaves(hints.get(one.name)))


CHOICES = {(name, one.name): found for name, one, found in arguments() if found - {str}}
WRAPPED = {"aggregate": lambda kind: {"prices": kind}}


@pytest.fixture(scope="module")
def calls(y, fit, nile_fit):
    """For each call with a choice: the function, and the other arguments that reach its check."""
    model, level = fit.model, nile_fit.model
    test = varma.backtest(y, varma.fit_ar, start="2023Q1")
    data = {"y": y[-60:], "order": (1, 0), "exog": y["output"][-60:].rename("x") ** 2}
    search = {"y": data["y"], "exog": data["exog"]}
    signs = varma.Restrictions("a").sign("a", "output", +1)
    drawn = {"steps": 2, "shocks": signs, "draws": 2}
    return {
        "fit": (varma.fit, data),
        "fit_ar": (varma.fit_ar, {"y": y}),
        "cca": (varma.cca, {"y": y}),
        "hrk": (varma.hrk, {"y": y, "order": (1, 1)}),
        "rank_test": (varma.rank_test, data),
        "select_order": (varma.select_order, search | {"p_max": 1, "q_max": 0}),
        "select_kronecker": (varma.select_kronecker, search | {"index_max": 1}),
        "select_form": (varma.select_form, search | {"index_max": 1}),
        "Fit.prune": (fit.prune, {}),
        "fit_state_space": (
            varma.fit_state_space,
            {"y": y["output"], "build": lambda a: varma.StateSpace(a, 1, 1), "start": {"a": 0.5}},
        ),
        "backtest": (varma.backtest, {"y": y, "models": varma.fit_ar, "start": "2024Q4"}),
        "read_table": (lambda **how: varma.read_table(io.StringIO(y.to_csv()), **how), {}),
        "read_fred": (lambda **how: varma.read_fred(io.StringIO(y.to_csv()), **how), {}),
        "Condition": (varma.Condition, {"series": "a", "path": 1}),
        "Likelihood": (varma.Likelihood, {"template": fit.template, "y": y}),
        "StateSpace": (varma.StateSpace, {"transition": 0.5, "design": 1, "state_cov": 1}),
        "StateSpace.irf": (level.irf, {"steps": 2}),
        "StateSpaceFit.irf": (nile_fit.irf, {"steps": 2}),
        "Template.pattern": (varma.Template.pattern, {"ar": 0.5}),
        "Model.aggregate": (model.aggregate, {"periods": 2}),
        "Model.irf": (model.irf, {"steps": 2}),
        "Model.fevd": (model.fevd, {"steps": 2}),
        "Model.loglik": (model.loglik, {"y": y}),
        "Model.forecast": (model.forecast, {"y": y, "steps": 2}),
        "Restrictions.sign": (signs.sign, {"shock": "a", "series": "prices", "sign": 1}),
        "Restrictions.zero": (signs.zero, {"shock": "a", "series": "prices"}),
        "Restrictions.dominates": (signs.dominates, {"shock": "a", "series": "b", "dates": "2000"}),
        "Result.with_cov": (fit.with_cov, {}),
        "Fit.irf": (fit.irf, drawn | {"shocks": "cholesky", "bands": "bootstrap"}),
        "Fit.fevd": (fit.fevd, drawn | {"shocks": "cholesky", "bands": "bootstrap"}),
        "Fit.identify": (fit.identify, {}),
        "Fit.structural_shocks": (fit.structural_shocks, {}),
        "Fit.historical_decomposition": (fit.historical_decomposition, {"draws": 2}),
        "Result.forecast": (fit.forecast, {"steps": 2, "given": {"output": 1}, "driven_by": 0}),
        "Forecast.average": (fit.forecast(8).average, {}),
        "News.average": (fit.apply(y[:-1]).news(y).average, {}),
        "Backtest.plot": (test.plot, {}),
        "Backtest.diebold_mariano": (test.diebold_mariano, {"model": "ar", "against": "var"}),
    }


def offered(function, **options):
    """The strings that the call offers in place of a misspelt one."""
    with pytest.raises(varma.VarmaError, match="misspelt") as refusal:
        function(**options)
    text = str(refusal.value).partition(" must be ")[2].partition(", not ")[0]
    return set(re.findall(r"'([^']+)'", text))


@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
@pytest.mark.parametrize(("name", "argument"), CHOICES)
def test_an_annotation_has_the_choices_that_an_error_offers(name, argument, calls):
    function, options = calls[name]
    options = options | {argument: WRAPPED.get(argument, str)("misspelt")}
    if argument == "aggregate":
        options["y"] = options["y"].assign(prices=options["y"]["prices"][1::2])
    found = offered(function, **options)
    if argument == "bands" and name in ("Fit.irf", "Fit.fevd"):  # they depend on the shocks
        found |= offered(function, **options | {"shocks": varma.Signs({"a": {"output": +1}})})
        instrument = varma.Instrument(function.__self__.residuals["output"], "output")
        found |= offered(function, **options | {"shocks": instrument})
    assert found == CHOICES[name, argument] - SYNONYMS.get(argument, set())


def test_the_synonyms_are_taken(y):
    assert varma.select_order(y, p_max=1, q_max=0, ic="hq").best == (1, 0)
    for synonym in SYNONYMS["frequency"]:
        assert frequency_named(synonym) in CHOICES["read_table", "frequency"]


def test_every_argument_that_takes_a_string_is_a_literal_or_free_text():
    assert [
        (name, one.name)
        for name, one, found in arguments()
        if (str in found or (isinstance(one.default, str) and one.default not in found))
        and one.name not in FREE
        and (name, one.name) not in FREE_IN
    ] == []


def test_no_public_call_or_property_returns_any():
    untyped = []
    for name, member in [*CALLS.items(), *members()]:
        getter = getattr(member, "fget", None) or getattr(member, "func", member)
        if inspect.isroutine(getter):
            hints = [
                typing.get_type_hints(one, localns=HINTED).get("return", typing.Any)
                for one in typing.get_overloads(getter) or [getter]
            ]
            untyped += [name] * (typing.Any in hints)
    assert untyped == []


def test_a_script_has_its_pages_code_on_the_same_lines():
    assert check.PAGES == pages.PAGES
    for page in check.PAGES:
        text, lines = page.read_text(encoding="utf-8"), check.script(page).splitlines()
        blocks = [one["code"] for one in pages.BLOCK.finditer(text) if one["language"] == "python"]
        assert list(filter(None, lines)) == list(filter(None, "".join(blocks).splitlines()))
        assert all(line in ("", own) for line, own in zip(lines, text.splitlines(), strict=False))
