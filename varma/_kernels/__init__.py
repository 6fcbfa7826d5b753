"""Cython kernels. They release the GIL, allocate nothing per evaluation and return a status."""

import importlib.util
from pathlib import Path

if importlib.util.find_spec("varma._kernels.status") is None:
    raise ImportError(
        f"varma's compiled kernels are not built in {Path(__file__).parents[1]}. "
        "To work in this checkout, run `make install` and then `source .venv/bin/activate`. "
        "To use varma in your own environment, run `pip install .` and start Python in another "
        "folder, since the source folder here hides the installed package."
    )
