"""Whether the command may write where it was told to, settled before any work."""

import os
from argparse import Namespace
from pathlib import Path

from varma._errors import ArgumentError
from varma.cli import output, workbook


def prepare(options: Namespace) -> None:
    """Find a bad path, or one that would cost the user a file, and make the output's folder."""
    target, saved = options.output, options.save
    fitted = getattr(options, "fit", None)
    written = _written(options)
    for path in written:
        for other in filter(None, (options.file, fitted, saved)):
            if _are_same(path, other):
                raise ArgumentError(f"--output would write over {other}. Choose another path.")
    if saved is not None and _are_same(saved, options.file):
        raise ArgumentError(f"--save would write over the data, {saved}. Choose another path.")

    # `varma fit` replaces its fits and its folders' files. A workbook may hold the user's own work.
    guarded = written if fitted or (target and output.is_workbook(target)) else []
    if fitted and saved and not _are_same(saved, fitted):
        guarded = [*guarded, saved]
    for path in guarded:
        if path.is_file() and not options.overwrite:
            raise ArgumentError(f"{path} exists. Choose another path, or add --overwrite.")

    if target is not None:
        (target.parent if output.is_workbook(target) else target).mkdir(parents=True, exist_ok=True)
    if saved is not None and (saved.is_dir() or not saved.parent.is_dir()):
        raise ArgumentError(
            f"--save needs the name of a file in a folder that exists, not {saved}."
        )


def _written(options: Namespace) -> list[Path]:
    """The files that --output may write."""
    target = options.output
    if target is None:
        return []
    if output.is_workbook(target):
        workbook.require_writer()
        return [target]
    if target.suffix.lower() in (".xls", ".xlsm", ".xlsb", ".ods") and not target.is_dir():
        raise ArgumentError(f"--output writes a workbook only as .xlsx, not as {target.suffix}.")
    names = output.FILES + (output.FILES_OF_UPDATE if options.command == "update" else ())
    return [target / name for name in names]


def _are_same(one: Path, other: Path) -> bool:
    if one.exists() and other.exists():
        return one.samefile(other)
    return os.path.realpath(one) == os.path.realpath(other)
