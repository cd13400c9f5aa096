"""The `hyperjax` command. Exit status: 0 for a certified answer, 1 for none, 2 for bad input.

Each subcommand is a module with `add_arguments(parser)`, and `run(arguments)`, which returns the
exit status. Its docstring is printed as its help, so notes for maintainers go in comments there.
A subcommand reports bad input by raising, and `main` prints the message without a traceback.
"""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from hyperjax import __version__
from hyperjax._cli import check, info, solve, verify

_SUBCOMMANDS = {"solve": solve, "verify": verify, "info": info, "check": check}

_EPILOG = """\
files: SDPA sparse (.dat-s), CBF, MPS and QPS, plain or gzipped
exit status: 0 for a certified answer, 1 for a limit, a stall or a failed check, 2 for bad input

examples:
  hyperjax solve problem.dat-s --output solution.json
  hyperjax verify problem.dat-s solution.json
"""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="hyperjax",
        description="Solve linear, second-order and semidefinite programs, with certificates.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"hyperjax {__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for name, module in _SUBCOMMANDS.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        if module is not check:  # It makes its problems itself.
            formats = "an SDPA sparse, CBF, MPS or QPS file"
            command.add_argument("problem", metavar="FILE", help=formats)
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print one JSON object")
        command.set_defaults(run=module.run)
    return parser


def _show_warning(message: Any, *origin: Any, **more: Any) -> None:
    """Print a warning without the file and line of Python that it came from."""
    print(f"hyperjax: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on `argv`, or on the process's arguments, and return its exit status."""
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return arguments.run(arguments)
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python flushes stdout at exit, which would fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, MemoryError, ImportError) as error:
        print(f"hyperjax: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("hyperjax: interrupted", file=sys.stderr)
        return 1
