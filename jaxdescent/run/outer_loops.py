"""A call's outer loop depends on whether it has constraints, and on whether it hops."""

from typing import Any

from jaxdescent.machine.one_solve import OneSolve
from jaxdescent.machine.outer_loop import OuterLoop
from jaxdescent.options.options import Options
from jaxdescent.sweep.constrained_walk import ConstrainedWalk, rounds_for


def loop_for(options: Options, walk: Any = None, has_blur: bool = True) -> OuterLoop:
    """Choose the outer loop of a call with these traced options, which may be a `walk`."""
    if not options.is_constrained:
        return walk or OneSolve(has_blur)
    return rounds_for(options) if walk is None else ConstrainedWalk(**vars(walk))
