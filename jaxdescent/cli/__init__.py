"""The `jaxdescent` command solves, sweeps and compares methods from a shell."""

import argparse
import contextlib
import sys
from collections.abc import Sequence

import jax

from jaxdescent.cli.arguments import read_arguments
from jaxdescent.cli.compare import compare
from jaxdescent.cli.figure import check_can_save, save
from jaxdescent.cli.report import to_json
from jaxdescent.cli.solve import solve
from jaxdescent.cli.sweep import sweep
from jaxdescent.cli.task import read_task
from jaxdescent.common.checks import Hint

__all__ = ["main"]

_COMMANDS = {"solve": solve, "sweep": sweep, "hop": sweep, "compare": compare}
_NOT_CONVERGED, _ERROR, _INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and give its exit status."""
    arguments = None
    try:
        arguments = read_arguments(sys.argv[1:] if argv is None else argv)
        with jax.enable_x64(not arguments.float32):
            return _run(arguments)
    except KeyboardInterrupt:
        if arguments is not None and arguments.json:
            print(to_json({"problem": arguments.problem, "interrupted": True}), flush=True)
        return _complain("interrupted", _INTERRUPTED)
    except BrokenPipeError:  # As under `| head`: the reader has what it wanted.
        with contextlib.suppress(BrokenPipeError):
            sys.stdout.close()
        return 0
    except Exception as error:  # The user's own file can raise anything.
        if arguments is not None and arguments.traceback:
            raise
        return _complain(f"error: {_one_line(error)}", _ERROR)


def _run(arguments: argparse.Namespace) -> int:
    if arguments.plot:
        check_can_save(arguments.plot)
    # What the user's file prints must not get into the JSON.
    with contextlib.redirect_stdout(sys.stderr if arguments.json else sys.stdout):
        report = _COMMANDS[arguments.command](read_task(arguments), arguments)
    print(to_json(report.record) if arguments.json else report.text, flush=True)
    if report.is_interrupted:
        return _complain("interrupted; these are the results so far", _INTERRUPTED)
    if arguments.plot:
        arguments.json = False  # It has been printed, whatever happens now.
        with contextlib.redirect_stdout(sys.stderr):
            save(report.panels, arguments.plot)
    return 0 if report.failure is None else _complain(report.failure, _NOT_CONVERGED)


def _one_line(error: Exception) -> str:
    lines = str(error).strip().splitlines()
    is_plain = type(error) in (ValueError, TypeError, ImportError) or isinstance(error, OSError)
    if lines and is_plain:
        return lines[0]
    hints = [note for note in getattr(error, "__notes__", ()) if isinstance(note, Hint)]
    return f"{': '.join([type(error).__name__, *(hints or lines)[:1]])} (--traceback shows where)"


def _complain(message: str, status: int) -> int:
    print(f"jaxdescent: {message}", file=sys.stderr)
    return status
