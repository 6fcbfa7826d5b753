"""Whatever a release made public keeps working."""

import json

import pytest

from tests import interface, oracles

RELEASES = sorted(oracles.REFERENCE.glob("interface-*.json"))
# Defaults that stood for "the package chooses". Leaving them out, or passing them, means as before.
REWORDED = {
    ("fit", f"{name} KEYWORD_ONLY {default}"): f"{name} KEYWORD_ONLY None"
    for name, default in (("method", "'exact'"), ("exog_in", "'mean'"), ("maxiter", 3000))
} | {
    (f"{kind}.forecast", "parameter_uncertainty KEYWORD_ONLY False"): (
        "parameter_uncertainty KEYWORD_ONLY None"
    )
    for kind in ("Fit", "StateSpaceFit")
}


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_every_released_call_still_takes_its_arguments(released):
    names = interface.describe()["names"]
    assert set(released["names"]) <= set(names)
    for name, old in released["names"].items():
        new = names[name]
        if old is None:
            continue
        old = [REWORDED.get((name, line), line) for line in old]
        by_position = [line for line in old if "KEYWORD_ONLY" not in line]
        assert new[: len(by_position)] == by_position, name
        assert set(old) <= set(new), name
        added = set(new) - set(old)
        assert all(len(line.split()) > 2 for line in added), f"{name} needs a new argument"


@pytest.mark.parametrize("part", ["bases", "options"])
def test_errors_keep_their_bases_and_the_command_its_options(released, part):
    now = interface.describe()[part]
    for name, old in released[part].items():
        assert set(old) <= set(now[name]), name
