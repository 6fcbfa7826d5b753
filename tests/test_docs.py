import doctest
import inspect
import re
import typing
from decimal import Decimal

import numpy as np
import pytest
import xarray as xr
from matplotlib.axes import Axes

import varma
from tests import interface, pages

NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")
PUBLIC = {
    name: getattr(module, name)
    for module in (varma, varma.datasets, varma.transforms)
    for name in module.__all__
}

# What annotations name without an import at run time.
HINTED = {"np": np, "xr": xr, "InferenceData": xr.DataTree, "Axes": Axes, **PUBLIC}


def members():
    """The public classes' methods and properties, with those that they inherit from ours."""
    for kind in filter(inspect.isclass, PUBLIC.values()):
        for name, _ in interface.members(kind):
            member = getattr(kind, name, None)
            yield getattr(member, "__qualname__", f"{kind.__name__}.{name}"), member


CALLS = {
    name: thing
    for name, thing in [*PUBLIC.items(), *members()]
    if inspect.isfunction(thing) or inspect.ismethod(thing) or name in interface.CONSTRUCTED
}


def sections(call):
    """A NumPy-style docstring's sections, by their headings."""
    parts = re.split(r"\n\n(\w+)\n-{3,}\n", inspect.getdoc(call))
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def classes(hint):
    """The package's classes in a type hint, but for protocols, which describe others' classes."""
    is_ours = inspect.isclass(hint) and hint.__module__.startswith("varma")
    if is_ours and typing.Protocol not in hint.__bases__:
        yield hint
    for part in typing.get_args(hint):
        yield from classes(part)


def tolerance(number):
    """A unit in the last digit, and a little for an optimiser's path. Counts and years get none."""
    if number.lstrip("-").isdigit():
        return 0
    return 1.01 * 10.0 ** Decimal(number).as_tuple().exponent + 1e-4 * abs(float(number))


def disagreements(printed, shown):
    """The pairs of numbers that differ by more than the shown one's digits allow."""
    # An optimiser's count of steps depends on the processor.
    found, wanted = (NUMBER.findall(re.sub(r"\d+ iterations", "", one)) for one in (printed, shown))
    pairs = zip(found, wanted, strict=True)
    return [(new, old) for new, old in pairs if abs(float(new) - float(old)) > tolerance(old)]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(page):
    """The headings' anchors, as both GitHub and the site make them."""
    headings = re.findall(r"^#{1,3} (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """The file and the anchor of each relative link or image."""
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        yield (page.parent / path if path else page), anchor


@pytest.mark.parametrize("page", pages.PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_resolve(page):
    for target, anchor in links(page):
        assert target.is_file()
        assert not anchor or anchor in anchors(target)


def test_every_figure_is_shown_and_the_readme_leads_to_every_page():
    docs = pages.ROOT / "docs"
    shown = {target for page in pages.PAGES for target, _ in links(page)}
    assert set(docs.glob("figures/*")) - shown == set()
    listed = {target for target, _ in links(pages.ROOT / "README.md")}
    assert set(docs.glob("*.md")) - listed == {docs / "index.md"}


@pytest.mark.slow
@pytest.mark.parametrize("page", pages.PAGES, ids=lambda page: page.name)
def test_a_page_runs_without_a_warning_and_prints_what_it_shows(page, request):
    data = request.getfixturevalue("shared") / "data" if pages.files_of(page) else None
    shown = page.read_text(encoding="utf-8")
    if any(".sample(" in block["code"] for block in pages.BLOCK.finditer(shown)):
        pytest.importorskip("nutpie")
    run = pages.run_apart if "import jax" in shown else pages.run
    assert disagreements(run(page, data), shown) == []


@pytest.mark.parametrize(
    ("printed", "shown", "agrees"),
    [
        ("0.0043", "0.0042", True),
        ("0.0044", "0.0042", False),
        ("-0.000", "0.000", True),
        ("1.359e-05", "1.358e-05", True),
        ("1.4e-05", "1.358e-05", False),
        ("15099.3", "15098.5", True),
        ("-637.54", "-637.04", False),
        ("1997", "1996", False),
        ("0.5 in 12 iterations", "0.5 in 9 iterations", True),
    ],
)
def test_a_number_on_a_page_holds_to_its_last_digit(printed, shown, agrees):
    assert (not disagreements(printed, shown)) == agrees


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_the_example_in_a_docstring_runs(name):
    text = inspect.getdoc(CALLS[name])
    if re.search(r">>> .*\.sample\(", text):
        pytest.importorskip("nutpie")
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
            hints = typing.get_type_hints(getter, localns=HINTED)
            keys = (
                [key for key in hints if key[0] != "_"] if inspect.isclass(member) else ["return"]
            )
            received |= {(name, kind) for key in keys for kind in classes(hints.get(key))}
    assert len(received) > 50
    assert {(name, kind) for name, kind in received if kind not in PUBLIC.values()} == set()
