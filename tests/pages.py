"""Run the code of the README and the manual.

A page's Python blocks share one namespace, and its shell lines that begin with `varma` are run too.
A text block right after a code block is what that prints, and an image right after is its figure.
`python -m tests.pages FOLDER [PAGE ...]` writes both anew; tests/test_docs.py compares the text.
"""

import contextlib
import io
import multiprocessing
import re
import shlex
import shutil
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd

from varma import cli

ROOT = Path(__file__).absolute().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The data files that pages read, and their names in the folder of real files.
_OTHERS = "e1.dat e6.dat bqdata.csv gk_VAR_data.csv gk_factor_data.csv bjsgairl.dat"
_OTHERS += " fredmd_2026-02.csv adrr_monetary.csv arw_optimism.csv svars_usa.csv canada_md.csv"
FILES = {"current.csv": "fredmd_2025-09.csv", "quarterly.csv": "fredqd_to_2025Q2.csv"}
FILES |= {name: name for name in _OTHERS.split()}
BLOCK = re.compile(
    r"```(?P<language>python|sh)\n(?P<code>.*?)```\n"
    r"(?:\n```text\n(?P<output>.*?)```\n)?(?:\n!\[[^\]]*\]\((?P<figure>[^)]*)\))?",
    re.DOTALL,
)


def files_of(page):
    return [name for name in FILES if f'"{name}"' in page.read_text(encoding="utf-8")]


def run(page, data=None, draw=False):
    """The page's text with fresh output. Its figures are saved if `draw`."""
    namespace = {}

    def refreshed(block):
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed):
            if block["language"] == "python":
                exec(compile(block["code"], str(page), "exec"), namespace)
            else:
                for line in block["code"].replace("\\\n", "").splitlines():
                    if line.startswith("varma "):
                        assert cli.main(shlex.split(line, comments=True)[1:]) == 0, line
        if draw and block["figure"]:
            plt.gcf().savefig(page.parent / block["figure"], dpi=90, metadata={"Software": None})
        plt.close("all")
        if block["output"] is None:
            return block[0]
        output = re.sub(r" +$", "", printed.getvalue(), flags=re.MULTILINE)
        start, end = (place - block.start() for place in block.span("output"))
        return block[0][:start] + output + block[0][end:]

    wide = pd.option_context("display.width", 100, "display.max_columns", 20)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), wide:
        for name in files_of(page):
            shutil.copyfile(data / FILES[name], name)
        return BLOCK.sub(refreshed, page.read_text(encoding="utf-8"))


def run_apart(page, data=None):
    """`run` in a process of its own, where warnings are errors, but for others' deprecations.

    JAX leaves threads behind, after which no later test could safely fork.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run_strictly, page, data).result()


def _run_strictly(page, data):
    matplotlib.use("Agg")
    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", category=DeprecationWarning, module="(?!varma)")
    return run(page, data)


if __name__ == "__main__":
    matplotlib.use("Agg")
    data = Path(sys.argv[1]).absolute() if sys.argv[1:] else None
    for page in [Path(name).absolute() for name in sys.argv[2:]] or PAGES:
        if data or not files_of(page):
            page.write_text(run(page, data, draw=True), encoding="utf-8")
