"""The `varma` command: a thin layer over the library."""

import errno
import os
import sys
import warnings
from collections.abc import Sequence

from varma._errors import VarmaError
from varma.cli import commands, messages
from varma.cli.options import parser

_COMMANDS = {"fit": commands.run_fit, "update": commands.run_update, "demo": commands.run_demo}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status.

    A user's mistake prints one line on standard error and returns 2, as argparse does. An interrupt
    returns 130, as in a shell.
    """
    options = parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # Warnings wait until the end, so that an error stays the only line.
        with warnings.catch_warnings(record=True) as caught:
            _COMMANDS[options.command](options)
            sys.stdout.flush()
    except (VarmaError, OSError) as error:
        if not _is_closed_pipe(error):
            _print_diagnostic("error", messages.for_command(str(error), options.command))
            return 2
        # The reader, such as `head`, has seen enough. Python would flush to it once more on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        _print_diagnostic("stopped", "interrupted")
        return 130
    for text in dict.fromkeys(str(warning.message) for warning in caught):
        _print_diagnostic("warning", messages.for_command(text, options.command))
    return 0


def _is_closed_pipe(error: Exception) -> bool:
    """Tell whether printing failed for lack of a reader. Windows calls that an invalid argument."""
    codes = (errno.EPIPE, errno.EINVAL) if os.name == "nt" else (errno.EPIPE,)
    return isinstance(error, OSError) and error.errno in codes and error.filename is None


def _print_diagnostic(kind: str, text: str) -> None:
    """Print an error or warning as one line on standard error."""
    print(f"varma: {kind}: {' '.join(text.split())}", file=sys.stderr)
