"""A file that the user names by its path, or hands over open."""

import os
from pathlib import Path
from typing import IO, Any

from varma._errors import ArgumentTypeError, DataError

File = str | os.PathLike[str] | IO[Any]
_CHUNK = 1 << 24


def as_path(file: Any, method: str) -> Path | None:
    """None for a file object, which must have this method."""
    if isinstance(file, str | os.PathLike):
        return Path(file)
    if not callable(getattr(file, method, None)):
        raise ArgumentTypeError(
            "path must be the name of a file, or a file object such as io.BytesIO, not "
            f"{type(file).__name__}."
        )
    return None


def name_of(file: File) -> str:
    """For a message."""
    name = file if isinstance(file, str | os.PathLike) else getattr(file, "name", None)
    return os.fspath(name) if name and isinstance(name, str | os.PathLike) else "the file object"


def rest_of(file: Any, most: int) -> bytes | str:
    """From a file object's position to its end, or until there is more than `most`.

    An error's message continues "Cannot read ...: ".
    """
    chunks, size = [], 0
    try:
        while size <= most and (chunk := file.read(_CHUNK)):
            chunks.append(chunk)
            size += len(chunk)
    except UnicodeError as error:
        raise DataError(
            f"it was opened as text, but does not decode ({error}). Open it with mode 'rb'."
        ) from None
    except Exception as error:  # each kind of stream has its own
        raise DataError(
            f"reading failed ({error!r}). Pass a whole file that is open with mode 'rb'."
        ) from None
    if not chunks:
        raise DataError(
            "it is empty, or at its end. If it was just read or written, call seek(0) first."
        )
    return "".join(chunks) if isinstance(chunks[0], str) else b"".join(chunks)


def write_all(file: Any, content: bytes) -> None:
    """To a file object, which may take only a part at a time."""
    try:
        while content:
            written = file.write(content)
            if written == 0:
                raise OSError("it takes no more bytes")
            content = content[written:] if isinstance(written, int) else b""
        if hasattr(file, "flush"):
            file.flush()
    except (OSError, TypeError, ValueError) as error:
        raise DataError(
            f"Cannot write {name_of(file)} ({error!r}). Pass a file that is open with mode 'wb' "
            "and has room, or an io.BytesIO."
        ) from None
