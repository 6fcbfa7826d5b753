"""The `varma` command: a thin layer over the library."""

import os
import sys
import warnings
from collections.abc import Sequence

from varma._errors import VarmaError
from varma.cli import commands
from varma.cli.options import parser
from varma.cli.update import update

_COMMANDS = {"fit": commands.fit, "update": update, "demo": commands.demo}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. A user's mistake is one line on standard error, and the status 2."""
    options = parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # Warnings wait until the end, so that an error stays the only line.
        with warnings.catch_warnings(record=True) as caught:
            _COMMANDS[options.command](options)
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (VarmaError, OSError) as error:
        _say("error", commands.in_options(str(error)))
        return 2
    except KeyboardInterrupt:
        _say("stopped", "interrupted")
        return 130
    for text in dict.fromkeys(str(warning.message) for warning in caught):
        _say("warning", commands.in_options(text))
    return 0


def _say(kind: str, text: str) -> None:
    print(f"varma: {kind}: {' '.join(text.split())}", file=sys.stderr)
