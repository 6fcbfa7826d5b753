"""Check the paths of --output and --save before any work is done."""

import os
from argparse import Namespace
from pathlib import Path

from varma._errors import ArgumentError
from varma.cli import output, workbook


def prepare_paths(options: Namespace) -> None:
    """Raise an error if a path is unusable or would destroy a file; create the output folder."""
    target, saved = options.output, options.save
    loaded_fit = getattr(options, "fit", None)
    written = _output_files(options)
    for path in written:
        for other in filter(None, (options.file, loaded_fit, saved)):
            if _are_same_file(path, other):
                raise ArgumentError(f"--output would write over {other}. Choose another path.")
    if saved is not None and _are_same_file(saved, options.file):
        raise ArgumentError(f"--save would write over the data, {saved}. Choose another path.")

    # Without --overwrite, `varma fit` may replace a saved fit and a folder's files, but not a
    # workbook, which may hold the user's own work. `varma update` may replace only the fit it
    # loaded.
    protected = written if loaded_fit or (target and output.is_workbook(target)) else []
    if loaded_fit and saved and not _are_same_file(saved, loaded_fit):
        protected = [*protected, saved]
    for path in protected:
        if path.is_file() and not options.overwrite:
            raise ArgumentError(f"{path} exists. Choose another path, or add --overwrite.")

    if target is not None:
        (target.parent if output.is_workbook(target) else target).mkdir(parents=True, exist_ok=True)
    if saved is not None and (saved.is_dir() or not saved.parent.is_dir()):
        raise ArgumentError(
            f"--save needs the name of a file in a folder that exists, not {saved}."
        )


def _output_files(options: Namespace) -> list[Path]:
    """Return the files that --output may write, or raise an error if its format is unavailable."""
    target = options.output
    if target is None:
        return []
    if output.is_workbook(target):
        workbook.require_openpyxl()
        return [target]
    if target.suffix.lower() in (".xls", ".xlsm", ".xlsb", ".ods") and not target.is_dir():
        raise ArgumentError(f"--output writes a workbook only as .xlsx, not as {target.suffix}.")
    names = output.OUTPUT_FILES + (
        output.UPDATE_OUTPUT_FILES if options.command == "update" else ()
    )
    return [target / name for name in names]


def _are_same_file(path: Path, other: Path) -> bool:
    """Return whether two paths, which need not exist, lead to the same file."""
    if path.exists() and other.exists():
        return path.samefile(other)
    return os.path.realpath(path) == os.path.realpath(other)
