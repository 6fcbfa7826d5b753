"""The container of a saved fit: a ZIP file of a JSON document and the arrays it points to."""

import io
import json
import os
import secrets
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from varma._errors import ArgumentTypeError, DataError
from varma.storage.schema import VERSION

FORMAT = "varma-fit"
MAX_BYTES = 2_000_000_000
_DOCUMENT = "fit.json"


def write(
    document: dict[str, Any], path: str | os.PathLike[str], verify: Callable[[Path], object]
) -> None:
    """Write beside the target and then rename, so that the file is whole or as it was.

    `verify` reads the draft, and raises if it cannot.
    """
    target = Path(os.path.realpath(_as_path(path)))
    draft = target.parent / f".{target.name[:50]}.{secrets.token_hex(4)}.part"
    try:
        with draft.open("xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:

                def store(value: Any) -> Any:
                    if isinstance(value, np.generic):
                        return value.item()
                    name = f"{len(archive.namelist())}.npy"
                    with archive.open(name, "w", force_zip64=True) as member:
                        np.lib.format.write_array(
                            member, np.ascontiguousarray(value), allow_pickle=False
                        )
                    return {"array": name}

                text = json.dumps(
                    {"format": FORMAT, "version": VERSION, **document}, default=store, indent=1
                )
                archive.writestr(_DOCUMENT, text)
            file.flush()
            os.fsync(file.fileno())
        verify(draft)
        os.replace(draft, target)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None
    except (TypeError, ValueError) as error:
        raise DataError(
            f"This fit cannot be saved so that it would load again, and {path} is as it was. Give "
            "the data plain names and dates, or keep the fit with pickle. The cause: "
            f"{error.__context__ or error}"
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The document, with its arrays in place. Nothing is unpickled or evaluated."""
    source = _as_path(path)
    try:
        file = source.open("rb")
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise DataError(f"{path} unpacks to over {MAX_BYTES:,} bytes, the limit.")
            text = archive.read(_DOCUMENT)
            _require_known(json.loads(text), path)
            return json.loads(text, object_hook=lambda node: _array(archive, node))
    except DataError:
        raise
    except Exception as error:  # zipfile, zlib, json and numpy each have their own
        raise damaged(path, error) from None


def damaged(path: str | os.PathLike[str], error: Exception) -> DataError:
    """The error for a file that is not what `write` wrote."""
    return DataError(
        f"{path} is truncated, damaged or not a saved fit ({type(error).__name__}: {error}). "
        "Restore it from a copy, or fit and save again."
    )


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ArgumentTypeError(f"path must be the name of a file, not {type(path).__name__}.")
    if "\0" in str(path):
        raise DataError(f"{path!r} cannot be the name of a file. Choose another path.")
    return Path(os.path.expanduser(path))


def _require_known(document: dict[str, Any], path: str | os.PathLike[str]) -> None:
    if document["format"] != FORMAT or document["version"] < 1:
        raise ValueError("another format")
    if document["version"] > VERSION:
        raise DataError(
            f"{path} has format version {document['version']}, and this varma reads up to version "
            f"{VERSION}. It comes from a newer release: upgrade varma."
        )


def _array(archive: zipfile.ZipFile, node: dict[str, Any]) -> Any:
    if list(node) != ["array"]:
        return node
    member = io.BytesIO(archive.read(node["array"]))  # reading it whole checks its CRC
    np.lib.format.read_magic(member)
    shape, _, dtype = np.lib.format.read_array_header_1_0(member)
    if dtype.kind not in "bif":
        raise ValueError("an array holds no numbers")
    native = {"b": bool, "i": np.intp, "f": float}[dtype.kind]
    return np.frombuffer(member.read(), dtype).reshape(shape).astype(native)
