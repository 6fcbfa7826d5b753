import doctest
import inspect
import re
import typing

import numpy as np
import pytest

import varma
from tests import interface, pages

NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")
PUBLIC = {
    name: getattr(module, name)
    for module in (varma, varma.datasets, varma.transforms)
    for name in module.__all__
}


def members():
    """The public classes' methods and properties, with those that they inherit from ours."""
    for kind in filter(inspect.isclass, PUBLIC.values()):
        for name, _ in interface.members(kind):
            member = getattr(kind, name, None)
            yield getattr(member, "__qualname__", f"{kind.__name__}.{name}"), member


CALLS = {
    name: thing
    for name, thing in [*PUBLIC.items(), *members()]
    if inspect.isfunction(thing)
    or inspect.ismethod(thing)
    or name in (*interface.CONSTRUCTED, "Minnesota")
}


def sections(call):
    """A NumPy-style docstring's sections, by their headings."""
    parts = re.split(r"\n\n(\w+)\n-{3,}\n", inspect.getdoc(call))
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def classes(hint):
    """The package's classes in a type hint."""
    if inspect.isclass(hint) and hint.__module__.startswith("varma"):
        yield hint
    for part in typing.get_args(hint):
        yield from classes(part)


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


@pytest.mark.parametrize("name", CALLS)
def test_the_example_in_a_docstring_runs(name):
    text = inspect.getdoc(CALLS[name])
    example = doctest.DocTestParser().get_doctest(text, {"varma": varma}, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("name", CALLS)
def test_a_public_call_documents_its_arguments_and_result_and_has_an_example(name):
    call = CALLS[name]
    signature, found = inspect.signature(call), sections(call)
    arguments = set(signature.parameters) - {"self", "cls"}
    entries = re.findall(r"^(\S.*?)(?: : .*)?\n +\S", found.get("Parameters", ""), re.MULTILINE)
    assert sorted(one for entry in entries for one in entry.split(", ")) == sorted(arguments)
    if not inspect.isclass(call) and signature.return_annotation is not None:
        assert found.get("Returns")
    if arguments:
        assert ">>>" in found.get("Examples", "")


def test_the_reference_lists_every_public_name():
    reference = (pages.ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [
        name for name in varma.__all__ if not re.search(rf":: varma\.{name}\b", reference)
    ] == []


def test_every_type_of_ours_that_a_user_receives_is_public():
    received = set()
    for name, member in [*PUBLIC.items(), *members()]:
        getter = getattr(member, "fget", None) or getattr(member, "func", member)
        if inspect.isclass(member) or inspect.isroutine(getter):
            hints = typing.get_type_hints(getter, localns={"np": np, **PUBLIC})
            keys = (
                [key for key in hints if key[0] != "_"] if inspect.isclass(member) else ["return"]
            )
            received |= {(name, kind) for key in keys for kind in classes(hints.get(key))}
    assert len(received) > 50
    assert {(name, kind) for name, kind in received if kind not in PUBLIC.values()} == set()
