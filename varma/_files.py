"""Read and write a file that the user gives as a path or as an open file object."""

import os
from pathlib import Path
from typing import IO, Any

from varma._errors import ArgumentTypeError, DataError

File = str | os.PathLike[str] | IO[Any]
_READ_SIZE = 1 << 24  # 16 MiB a read. A judgement: few calls, and little read beyond a size limit


def as_path(file: Any, method: str) -> Path | None:
    """Return a Path, or None for a file object, which must have `method` (such as "read")."""
    if isinstance(file, str | os.PathLike):
        return Path(file)
    if not callable(getattr(file, method, None)):
        raise ArgumentTypeError(
            "path must be the name of a file, or a file object such as io.BytesIO, not "
            f"{type(file).__name__}."
        )
    return None


def name_of(file: File) -> str:
    """Return the file's name for a message."""
    name = file if isinstance(file, str | os.PathLike) else getattr(file, "name", None)
    return os.fspath(name) if name and isinstance(name, str | os.PathLike) else "the file object"


def read_rest(file: Any, most: int) -> bytes | str:
    """Read a file object from its position to its end, or until more than `most` bytes are read.

    The caller puts "Cannot read ...: " before the message of an error.
    """
    chunks, size = [], 0
    try:
        while size <= most and (chunk := file.read(_READ_SIZE)):
            chunks.append(chunk)
            size += len(chunk)
    except UnicodeError as error:
        raise DataError(
            f"it was opened as text, but does not decode ({error}). Open it with mode 'rb'."
        ) from None
    except Exception as error:  # each kind of stream raises its own exceptions
        raise DataError(
            f"reading failed ({error!r}). Pass a whole file that is open with mode 'rb'."
        ) from None
    if not chunks:
        raise DataError(
            "it is empty, or at its end. If it was just read or written, call seek(0) first."
        )
    return "".join(chunks) if isinstance(chunks[0], str) else b"".join(chunks)


def write_all(file: Any, content: bytes) -> None:
    """Write all the content to a file object, which may accept only a part at a time."""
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
