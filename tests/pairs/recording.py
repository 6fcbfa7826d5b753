"""Record the outputs of the test of pairs, to show that a change of the code leaves them alone.

    VARMA_RECORD=before pytest tests/pairs      # on the old code
    VARMA_RECORD=after pytest tests/pairs       # on the new code
    python -m tests.pairs.recording before after

Every value that an operation compares or passes to `keep` is recorded, in one file for each case.
"""

import os
import sys
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path

import numpy as np

_kept = []


def keep(what, *values):
    """Add values to the record of the operation that is running."""
    _kept.extend((what, np.array(value, dtype=float)) for value in values)


@contextmanager
def operation(outputs, name):
    """Put what the block keeps into `outputs`, under the operation's name."""
    _kept.clear()
    yield
    outputs |= {f"{name}/{i}/{what}": value for i, (what, value) in enumerate(_kept)}


def write(case, outputs):
    if folder := os.environ.get("VARMA_RECORD"):
        Path(folder).mkdir(parents=True, exist_ok=True)
        np.savez_compressed(Path(folder) / f"{case}.npz", **outputs)


def difference(old, new):
    """Return the largest change over the largest value, or infinity for other shapes or gaps."""
    if new is None or old.shape != new.shape or (np.isfinite(old) != np.isfinite(new)).any():
        return np.inf
    known = np.isfinite(old)
    # Values that an identity makes zero are rounding errors, so no scale is below 1e-6.
    return abs(old[known] - new[known]).max(initial=0) / abs(old[known]).max(initial=1e-6)


def compare(before, after):
    """Print the largest relative changes of each operation, in the cases that both folders have."""
    changes, compared = defaultdict(dict), 0
    for path in sorted(Path(after).glob("*.npz")):
        with np.load(Path(before) / path.name) as old, np.load(path) as new:
            for key in old:
                compared += 1
                if change := difference(old[key], new.get(key)):
                    cases = changes[key.partition("/")[0]]
                    cases[path.stem] = max(change, cases.get(path.stem, 0))
    print(f"{compared} outputs compared. {len(changes)} operations have changed.")
    for name, cases in changes.items():
        worst = sorted(cases, key=cases.get, reverse=True)[:4]
        print(f"{name}, {len(cases)} cases:", ", ".join(f"{c} {cases[c]:.0e}" for c in worst))


if __name__ == "__main__":
    compare(*sys.argv[1:])
