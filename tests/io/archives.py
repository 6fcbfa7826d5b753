"""Saved fits with damage at each level: their bytes, their document and their arrays."""

import io
import json
import warnings
import zipfile

import numpy as np

import varma

VALUES = [
    None,
    True,
    False,
    -1,
    0,
    1,
    2,
    7,
    400,
    10**5,
    10**12,
    10**30,
    0.5,
    -1e308,
    np.nan,
    np.inf,
]
VALUES += ["", "text", "hac", "ols", "t", "ct", "W", "bh", "timestamps", "labels", "\ud800"]
VALUES += [[], [0], [[]], [1, 2, 3], ["a", "b"], {}, {"a": 1}, {"timestamp": "2000"}]


def mutated(content, rng):
    """The archive with one to three faults, all at one level."""
    level, faults = rng.choice(["bytes", "document", "arrays"], p=[0.1, 0.55, 0.35]), 1
    faults += rng.binomial(2, 0.15)
    if level == "bytes":
        for _ in range(faults):
            at = rng.integers(len(content))
            content = content[:at] + rng.bytes(rng.integers(3)) + content[at + rng.integers(3) :]
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    arrays = [name for name in members if name.endswith(".npy")]
    document = json.loads(members["fit.json"])
    for _ in range(faults):
        name = pick(arrays, rng)
        if level == "document":
            spoil_document(document, name, rng)
        else:
            file = io.BytesIO()
            with np.errstate(all="ignore"):
                np.save(file, spoilt_array(np.load(io.BytesIO(members[name])), rng))
            members[name] = file.getvalue()
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, member in (members | {"fit.json": json.dumps(document)}).items():
            archive.writestr(name, member)
    return file.getvalue()


def pick(items, rng):
    return items[rng.integers(len(items))]


def places(node):
    for key in list(node) if isinstance(node, dict) else range(min(len(node), 3)):
        yield node, key
        if isinstance(node[key], dict | list) and key != "array":
            yield from places(node[key])


def spoil_document(document, array, rng):
    everywhere = list(places(document))
    (node, key), (other, its_key) = pick(everywhere, rng), pick(everywhere, rng)
    if rng.random() < 0.1:
        del node[key]
    else:
        value = pick([*VALUES, *[{"array": array}, other[its_key]] * 5], rng)
        node[key] = json.loads(json.dumps(value))


def spoilt_array(array, rng):
    array = np.atleast_1d(array).real
    if array.size and rng.random() < 0.5:
        numbers = [np.nan, np.inf, 1e300, -1e300, 1e-300, 0, -1, 50]
        numbers = numbers if array.dtype.kind == "f" else [0, 1, -1, 99, 2**40, 2**62, -(2**63)]
        where = rng.integers(array.size) if rng.random() < 0.7 else slice(None)
        array.flat[where] = pick(numbers, rng)
        return array
    changes = [array[1:], array[:0], array[None], array.T, array.ravel(), array[::-1], array * 2]
    changes += [np.concatenate([array, array]), np.array(1.0)]
    return pick([*changes, *(array.astype(kind) for kind in (bool, int, float, complex))], rng)


def load_and_use(path):
    """Whether the file loads. Only the package's own errors are caught."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            fit = varma.load(path)
        except varma.VarmaError:
            return False
        for use in (
            fit.summary,
            lambda: fit.forecast(2, levels=True).conf_int(),
            lambda: fit.forecast(1, exog=[0.1]).conf_int(),
            lambda: (repr(fit), fit.residuals, fit.params, fit.irf(2)),
        ):
            try:
                use()
            except varma.VarmaError:
                continue
    return True
