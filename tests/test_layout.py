"""The package is laid out as docs/architecture.md says."""

import ast
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import varma
from tests.pages import ROOT

PACKAGE = Path(varma.__file__).parent
SOURCES = {path: path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}
PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_no_two_classes_share_a_name():
    nodes = (node for text in SOURCES.values() for node in ast.walk(ast.parse(text)))
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert len(counts) > 100
    assert [name for name, count in counts.items() if count > 1] == []


def test_the_files_that_the_architecture_page_names_exist():
    paths = [path.as_posix() for path in (*SOURCES, *(ROOT / "tests").rglob("*.py"))]
    named = re.findall(r"`([\w/]+\.py)`", PAGE)
    assert len(named) > 20
    assert [name for name in named if not any(path.endswith(f"/{name}") for path in paths)] == []


def test_the_classes_and_tables_that_the_architecture_page_names_exist():
    code = "\n".join(SOURCES.values())
    named = set(re.findall(r"`([A-Z]\w+)[`.]", PAGE)) - {"Literal"}
    assert len(named) > 10
    assert [name for name in named if not re.search(rf"^(class )?{name}\b", code, re.M)] == []


@pytest.mark.slow
def test_importing_varma_leaves_out_what_no_fit_needs():
    program = (
        "import sys, pandas, scipy.linalg; before = set(sys.modules); import varma;"
        "print(*set(sys.modules) - before); assert set(varma.__all__) <= set(dir(varma))"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    loaded = set(done.stdout.decode().split())
    assert "varma.fitting.fit" in loaded
    assert not loaded & {"scipy.special", "scipy.sparse", "varma.io.readers", "varma.studies"}
