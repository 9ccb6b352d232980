"""One parser reads the arguments of all four commands, and prints their help."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from jaxdescent import __version__
from jaxdescent.cli.methods import LINE_SEARCHES, METHODS
from jaxdescent.problems import PROBLEMS
from jaxdescent.sweep.sampling import KINDS

_NEGATIVE_NUMBER = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)
_OVERVIEW = """\
Minimise a differentiable function with JAX, from one start or thousands.
With no arguments, sweep 2,048 starts of the 13-atom Lennard-Jones cluster."""
_EXAMPLES = """\
examples:
  jaxdescent solve rosenbrock --x0 -1.2 1 --method cg
  jaxdescent solve model.py:loss --size 5 --bounds 0 inf --json
  jaxdescent sweep himmelblau --plot basins.png
  jaxdescent hop lennard-jones --size 26 --checkpoint walk.checkpoint
  jaxdescent compare --plot compare.png

`jaxdescent COMMAND --help` lists the options.
exit status: 0 converged, 1 did not converge, 2 error, 130 interrupted"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def read_arguments(argv: Sequence[str]) -> argparse.Namespace:
    # argparse would take -1e-3, -inf and -1,2 for options, but not after a space.
    words = [f" {word}" if _NEGATIVE_NUMBER.match(word) else word for word in argv]
    if not words or (words[0].startswith("--") and words[0] not in ("--help", "--version")):
        words.insert(0, "sweep")
    return _parser().parse_args(words)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxdescent",
        description=_OVERVIEW,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"jaxdescent {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str, problem: str | None) -> Callable[..., Any]:
        subparser = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
        _add_shared(subparser, problem)
        return subparser.add_argument_group(f"options of {name}").add_argument

    names = ", ".join(METHODS)
    method: dict[str, Any] = {"type": str.lower, "choices": METHODS, "metavar": "NAME"}
    one_method = {**method, "help": f"{names} (default: chosen by size)"}

    add = command("solve", "minimise from one start", None)
    add("--method", **one_method)

    add = command("sweep", "minimise from many starts, and list the minima", "lennard-jones")
    add("--method", **one_method)
    _add_starts(add, 2048)

    add = command("hop", "look for the lowest minimum by basin hopping", "lennard-jones")
    add("--method", **one_method)
    _add_starts(add, 32)
    add("--niter", type=_whole(0), default=100, metavar="N", help="hops a walker (default: 100)")
    add("--temperature", "-T", type=float, default=1.0, metavar="T", help="(default: 1)")
    add("--stepsize", type=float, default=0.5, help="how far a hop goes at first (default: 0.5)")
    add("--target", type=float, metavar="VALUE", help="stop at a minimum this low")

    add = command("compare", "run several methods from one start, and tabulate them", "valley")
    add(
        "--methods",
        "--method",
        nargs="+",
        help=f"any of {names} (default: steepest cg bfgs lbfgs; on valley, three "
        "steepest-descent norms and two conjugate-gradient rules, with exact line search, "
        "to 1e-4 in the 2-norm)",
        **method,
    )
    return parser


def _add_starts(add: Callable[..., Any], count: int) -> None:
    add("--starts", type=_whole(1), default=count, metavar="N", help=f"how many (default: {count})")
    add("--seed", type=_whole(0), default=0, metavar="N", help="selects the starts (default: 0)")
    add("--lanes", type=_whole(1), metavar="N", help="starts side by side on each core")
    add("--sampler", choices=KINDS, default="sobol", help="how to draw them (default: sobol)")
    add(
        "--box",
        type=_numbers,
        nargs=2,
        metavar=("LOWER", "UPPER"),
        help="where to draw them (default: --bounds where finite, else the problem's box)",
    )
    add(
        "--by",
        choices=("position", "value"),
        help="what tells minima apart (default: position; value for lennard-jones)",
    )
    add("--checkpoint", metavar="FILE", help="keep finished work here, and go on from it")


def _add_shared(parser: argparse.ArgumentParser, problem: str | None) -> None:
    parser.add_argument(
        "problem",
        metavar="PROBLEM",
        nargs="?" if problem else None,
        default=problem,
        help=f"{', '.join(PROBLEMS)}; or file.py:function, a JAX function of one vector"
        + (f" (default: {problem})" if problem else ""),
    )
    add = parser.add_argument_group("the problem").add_argument
    add("--size", type=_whole(1), metavar="N", help="how many variables (atoms in lennard-jones)")
    add(
        "--x0",
        type=_numbers,
        nargs="+",
        metavar="X",
        help="the start, or one number for every variable; a sweep takes only its length",
    )
    add(
        "--bounds",
        type=_numbers,
        nargs=2,
        metavar=("LOWER", "UPPER"),
        help="a box: each side is one number or a list with commas, as in 0,-inf 1,5",
    )
    add("--float32", action="store_true", help="compute in float32 instead of float64")

    add = parser.add_argument_group("the solver").add_argument
    add("--line-search", choices=LINE_SEARCHES, help="(default: the method's own)")
    add("--gtol", type=float, help="stop at this gradient norm (default: at full precision)")
    add("--gtol-norm", type=float, metavar="P", help="the order of that norm (default: inf)")
    add("--frtol", type=float, help="stop at this relative change in the value (default: off)")
    add("--maxfev", type=_whole(1), metavar="N", help="the most evaluations")
    add("--maxiter", type=_whole(0), metavar="N", help="the most iterations (default: 10000)")

    add = parser.add_argument_group("output").add_argument
    add("--plot", metavar="FILE", help="save a picture, such as out.png, out.svg or out.pdf")
    add("--json", action="store_true", help="print JSON instead of text")
    add("--progress", action="store_true", help="show a progress bar")
    add("--traceback", action="store_true", help="show where an error came from")


def _numbers(word: str) -> list[float]:
    try:
        return [float(item) for item in word.strip(" ,").split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be numbers; got {word.strip()!r}") from None


def _whole(least: int) -> Callable[[str], int]:
    def read(word: str) -> int:
        if not word.isdecimal() or int(word) < least:
            raise argparse.ArgumentTypeError(
                f"must be a whole number, {least} or more; got {word.strip()!r}"
            )
        return int(word)

    return read
