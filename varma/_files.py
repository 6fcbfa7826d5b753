"""Read and write a file that the user gives as a path or as an open file object."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from varma._errors import ArgumentTypeError, DataError

File = str | os.PathLike[str] | IO[Any]
_READ_SIZE = 1 << 24  # 16 MiB a read. A judgement: few calls, and little read beyond a size limit


def as_path(file: Any, method: str) -> Path | None:
    """Return an `expanded` path, or None for a file object, which must have `method` ("read")."""
    if isinstance(file, str | os.PathLike):
        return expanded(file)
    if not callable(getattr(file, method, None)):
        raise ArgumentTypeError(
            "path must be the name of a file, or a file object such as io.BytesIO, not "
            f"{type(file).__name__}."
        )
    return None


def expanded(name: str | os.PathLike[str]) -> Path:
    """Return the path with a leading ~ expanded, in a form that a second call leaves alone."""
    if "\0" in os.fspath(name):
        raise DataError(f"{name!r} cannot be the name of a file. Choose another path.")
    path = Path(os.path.expanduser(name))
    return path.absolute() if str(path).startswith("~") else path  # Path drops the ./ of ./~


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


def replace_files(contents: Mapping[Path, bytes | None]) -> None:
    """Write these files and remove those whose content is None: all of them, or on an error none.

    Each is first written under a temporary name beside it, and then all are renamed. A file that
    exists keeps its permissions, and a symbolic link stays a link to the new content.
    """
    with ExitStack() as temporaries, ExitStack() as undo:

        def beside(target: Path) -> Path:
            temporary = target.with_name(f".{secrets.token_hex(8)}.part")
            temporaries.callback(_remove, temporary)
            return temporary

        steps = []
        for path, content in contents.items():
            with naming_failure(path):
                require_writable(path)
                if content is not None and path.exists() and not path.is_file():
                    path.write_bytes(content)  # a pipe or a device must not be renamed over
                    continue
                target = path if content is None else Path(os.path.realpath(path))
                new = old = None
                if content is not None:
                    _write_like(target, new := beside(target), content)
                if len(contents) > 1 and target.exists():  # one rename alone needs no undoing
                    shutil.copy2(target, old := beside(target), follow_symlinks=False)
                steps.append((path, target, new, old))
        for path, target, new, old in steps:
            with naming_failure(path):
                if new is None:
                    target.unlink()
                else:
                    os.replace(new, target)
            if old is not None:
                undo.callback(os.replace, old, target)
            elif len(contents) > 1:
                undo.callback(_remove, target)
        undo.pop_all()


def require_writable(path: Path) -> None:
    """Raise an OSError for a folder, or for a read-only file, which a rename would not respect."""
    if path.is_dir():
        raise OSError(errno.EISDIR, "it is a folder")
    if path.exists() and not os.access(path, os.W_OK):
        raise OSError(errno.EROFS, "it is read-only")


@contextmanager
def naming_failure(path: Path) -> Iterator[None]:
    """Turn an OSError in writing to `path` into a DataError that names it."""
    try:
        yield
    except OSError as error:
        remedy = {
            errno.EACCES: "Close it if it is open, or choose",
            errno.ENOSPC: "Make room, or choose",
            errno.ENOENT: "Create its folder, or choose",
        }.get(error.errno or 0, "Choose")
        cause = error.strerror or error
        raise DataError(f"Cannot write {path}: {cause}. {remedy} another path.") from None


def _write_like(model: Path, path: Path, content: bytes) -> None:
    """Write a new file through to the disk, with the owner and permissions of `model`, if any."""
    with path.open("xb") as file:
        # Before the content, which may be private. Windows has no chown, and only an administrator
        # may give a file away.
        with suppress(AttributeError, OSError):
            os.chown(path, -1, model.stat().st_gid)
            os.chown(path, model.stat().st_uid, -1)
        with suppress(OSError):
            shutil.copystat(model, path)
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _remove(path: Path) -> None:
    """Remove a file if possible: a failure to tidy up must not hide the outcome."""
    with suppress(OSError):
        path.unlink()
