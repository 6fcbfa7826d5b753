import doctest
import inspect
import re

import numpy as np
import pytest

import varma
from tests import pages

NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")


@pytest.mark.parametrize("page", pages.PAGES, ids=lambda page: page.name)
def test_a_page_runs_without_a_warning_and_prints_what_it_shows(page, request):
    text, fred_md = page.read_text(encoding="utf-8"), None
    if pages.FRED_FILE in text:
        fred_md = request.getfixturevalue("shared") / "data" / "fredmd_2025-09.csv"
    # An optimiser's path, and so its count of steps and its last digits, depend on the processor.
    found, shown = (
        np.array(NUMBER.findall(re.sub(r"\d+ iterations", "", one)), dtype=float)
        for one in (pages.run(page, fred_md), text)
    )
    np.testing.assert_allclose(found, shown, rtol=2e-3, atol=0.0101)


def test_the_examples_in_the_docstrings_run():
    public = [getattr(varma, name) for name in varma.__all__]
    public += [varma.datasets.nile, varma.datasets.us_macro, varma.transforms.interval]
    runner = doctest.DocTestRunner()
    for thing in (thing for thing in public if not inspect.ismodule(thing)):
        for example in doctest.DocTestFinder().find(thing, globs={"varma": varma}):
            runner.run(example)
    assert (runner.failures, runner.tries > 25) == (0, True)


def test_the_reference_lists_every_public_name():
    reference = (pages.ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [
        name for name in varma.__all__ if not re.search(rf":: varma\.{name}\b", reference)
    ] == []
