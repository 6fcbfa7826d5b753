"""Write and read the file of a saved fit: a ZIP archive of a JSON document and its arrays."""

import io
import json
import os
import secrets
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from varma._errors import DataError
from varma._files import File, as_path, name_of, read_rest, write_all
from varma.storage.schema import VERSION

FORMAT = "varma-fit"
# A bound on the memory that loading a file can take, packed or unpacked (a judgement).
_MAX_ARCHIVE_BYTES = 2_000_000_000
_DOCUMENT_MEMBER = "fit.json"


def write(document: dict[str, Any], path: File, verify: Callable[[File], object]) -> None:
    """Write a document and its arrays to a path or file object.

    The archive is first built in memory and passed to `verify`, which raises an error if it cannot
    load it. Only then is the target touched.
    """
    target = _expanded_path(path, "write")
    draft = io.BytesIO()
    try:
        _write_zip(document, draft)
        draft.seek(0)
        verify(draft)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"This fit cannot be saved so that it would load again, and {name_of(path)} is as it "
            "was. Give the data plain names and dates, or keep the fit with pickle. The cause: "
            f"{error.__context__ or error}"
        ) from None
    if target is None:
        write_all(path, draft.getvalue())
        return
    try:
        _write_atomically(Path(os.path.realpath(target)), draft.getvalue())
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None


def _write_zip(document: dict[str, Any], file: IO[bytes]) -> None:
    """Write the archive. Each array becomes a .npy member, and {"array": name} in the JSON."""
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:

        def store(value: Any) -> Any:
            if isinstance(value, np.generic):
                return value.item()
            name = f"{len(archive.namelist())}.npy"
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.ascontiguousarray(value), allow_pickle=False)
            return {"array": name}

        text = json.dumps(
            {"format": FORMAT, "version": VERSION, **document}, default=store, indent=1
        )
        archive.writestr(_DOCUMENT_MEMBER, text)


def _write_atomically(target: Path, content: bytes) -> None:
    """Write a temporary file and rename it, so that the target is either complete or unchanged."""
    temporary = target.parent / f".{target.name[:50]}.{secrets.token_hex(4)}.part"
    try:
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        with suppress(OSError):
            temporary.unlink()


def read(path: File) -> dict[str, Any]:
    """Return a saved fit's document with its arrays in place. Nothing is unpickled or executed."""
    file, name = _open_archive(path), name_of(path)
    try:
        with file, zipfile.ZipFile(file) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_ARCHIVE_BYTES:
                raise DataError(f"{name} unpacks to over {_MAX_ARCHIVE_BYTES:,} bytes, the limit.")
            text = archive.read(_DOCUMENT_MEMBER)
            _require_known_version(json.loads(text), name)
            return json.loads(text, object_hook=lambda node: _resolve_array(archive, node))
    except DataError:
        raise
    except Exception as error:  # zipfile, zlib, json and numpy each raise their own types
        raise damaged(path, error) from None


def damaged(path: File, error: Exception) -> DataError:
    """Return the error to raise for a file that is not a valid saved fit, quoting the cause."""
    return DataError(
        f"{name_of(path)} is truncated, damaged or not a saved fit ({type(error).__name__}: "
        f"{error}). Restore it from a copy, or fit and save again."
    )


def _open_archive(path: File) -> IO[bytes]:
    """Return a seekable binary stream that the caller may close.

    A user's file object is copied, since it may not be seekable and must stay open.
    """
    source = _expanded_path(path, "read")
    try:
        if source is not None:
            return source.open("rb")
        content = read_rest(path, _MAX_ARCHIVE_BYTES)
        if isinstance(content, str):
            raise DataError("it was opened as text. Open it with mode 'rb'.")
        if len(content) > _MAX_ARCHIVE_BYTES:
            raise DataError(f"it holds over {_MAX_ARCHIVE_BYTES:,} bytes, the limit.")
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except DataError as error:
        raise DataError(f"Cannot read {name_of(path)}: {error}") from None
    return io.BytesIO(content)


def _expanded_path(file: File, method: str) -> Path | None:
    """Return the path with ~ expanded, or None for a file object, which must have this method."""
    if (path := as_path(file, method)) is None:
        return None
    if "\0" in str(path):
        raise DataError(f"{file!r} cannot be the name of a file. Choose another path.")
    return Path(os.path.expanduser(path))


def _require_known_version(document: dict[str, Any], path: str) -> None:
    """Raise an error unless the document is a saved fit in a version that this release reads."""
    if document["format"] != FORMAT or document["version"] < 1:
        raise ValueError("another format")
    if document["version"] > VERSION:
        raise DataError(
            f"{path} has format version {document['version']}, and this varma reads up to version "
            f"{VERSION}. It comes from a newer release: upgrade varma."
        )


def _resolve_array(archive: zipfile.ZipFile, node: dict[str, Any]) -> Any:
    """Return the array to which a node {"array": name} points, and any other node as it is."""
    if list(node) != ["array"]:
        return node
    member = io.BytesIO(archive.read(node["array"]))  # reading it whole checks its CRC
    np.lib.format.read_magic(member)
    shape, _, dtype = np.lib.format.read_array_header_1_0(member)
    if dtype.kind not in "bif":
        raise ValueError("an array holds no numbers")
    native = {"b": bool, "i": np.intp, "f": float}[dtype.kind]
    return np.frombuffer(member.read(), dtype).reshape(shape).astype(native)
