"""Runs every operation on every pair of kinds, and holds each cell to the tables of exceptions."""

import re
import traceback

import pytest

import varma
from tests.pairs import posterior, recording, shocks  # noqa: F401  (two add their operations)
from tests.pairs.kinds import KINDS, PAIRS, Case
from tests.pairs.operations import OPERATIONS
from tests.pairs.refusals import BROKEN, REFUSED

pytestmark = pytest.mark.filterwarnings("ignore::varma.VarmaWarning")


def covers(kinds, names):
    return all(
        term.startswith("!") == set(names).isdisjoint(term.lstrip("!").split("|"))
        for term in kinds.split()
    )


def listed(rules, names, operation):
    return [text for kinds, name, text in rules if name == operation and covers(kinds, names)]


def attempt(function, case):
    try:
        function(case)
    except Exception as error:
        return error
    return None


def complaint(names, operation, error):
    """What is wrong with a cell's outcome, if anything."""
    patterns, faults = listed(REFUSED, names, operation), listed(BROKEN, names, operation)
    if error is None:
        if patterns or faults:
            return f"passes, but is listed: {(patterns + faults)[0]}"
        return None
    is_refusal = isinstance(error, varma.VarmaError)
    if faults or (is_refusal and any(re.search(pattern, str(error)) for pattern in patterns)):
        return None
    place = traceback.extract_tb(error.__traceback__)[-1]
    where = "" if isinstance(error, AssertionError) else f" ({place.filename}:{place.lineno})"
    reason = str(error).partition("\n")[0]
    return f"{type(error).__name__}: {reason}{where}"


@pytest.mark.slow
@pytest.mark.parametrize("names", PAIRS, ids=lambda names: "+".join(names) or "plain")
def test_every_operation_keeps_its_identity_or_is_refused(names, tmp_path):
    case = Case(names, tmp_path)
    errors = {"fit": attempt(lambda case: case.fit, case)}
    outputs = {}
    for name, function in OPERATIONS.items() if errors["fit"] is None else ():
        with recording.operation(outputs, name):
            errors[name] = attempt(function, case)
    recording.write("+".join(names) or "plain", outputs)
    complaints = {name: complaint(names, name, error) for name, error in errors.items()}
    if lines := [f"{name}: {text}" for name, text in complaints.items() if text]:
        pytest.fail("\n".join(lines), pytrace=False)
    if broken := [name for name in errors if listed(BROKEN, names, name)]:
        pytest.xfail(", ".join(broken))


def test_every_rule_covers_a_cell_that_is_run():
    fitted = [names for names in PAIRS if not listed(REFUSED, names, "fit")]
    for kinds, operation, _ in REFUSED + BROKEN:
        assert set(re.findall(r"\w+", kinds)) <= set(KINDS), kinds
        assert operation in {*OPERATIONS, "fit"}, operation
        assert any(covers(kinds, names) for names in (PAIRS if operation == "fit" else fitted))
