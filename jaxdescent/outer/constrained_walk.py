"""Basin hopping where each local minimum takes a sequence of solves."""

from typing import Any

from jax import Array

from jaxdescent.common.vectors import select
from jaxdescent.compiler.sharding import typed_like
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.state import State
from jaxdescent.options.options import Options
from jaxdescent.outer.base import OuterLoop
from jaxdescent.outer.lagrangian import Lagrangian
from jaxdescent.outer.one_solve import OneSolve
from jaxdescent.outer.walk import Walk, Walker

_LOCAL = Lagrangian()


class ConstrainedWalk(Walk):
    """A walker hops once the `Lagrangian` loop in its `local` carry has ended."""

    def first(self, machine: Machine, x: Array, number: Array) -> Walker:
        local = _LOCAL.first(machine, x, number)
        return super().first(machine, x, number)._replace(best=local.so_far, local=local)

    def next_solve(self, machine: Machine, x: Array, walker: Walker) -> tuple[Machine, Array]:
        return _LOCAL.next_solve(machine, x, walker.local)

    def after(self, machine: Machine, walker: Walker, state: State) -> Walker:
        local = _LOCAL.after(machine, walker.local, state)
        hopped = self.hop(machine, walker, _LOCAL.outcome(local))
        hopped = hopped._replace(local=_LOCAL.first(machine, hopped.start, walker.number))
        return typed_like(
            select(_LOCAL.goes_on(local), walker._replace(local=local), hopped), walker
        )

    def progress_scale(self, starts: int) -> tuple[str, int | None]:
        return _LOCAL.progress_scale(starts)


def loop_for(options: Options, walk: Any = None, has_blur: bool = True) -> OuterLoop:
    """The outer loop of a sweep with these options, which may be a `walk`."""
    if not options.is_constrained:
        return walk or OneSolve(has_blur)
    return _LOCAL if walk is None else ConstrainedWalk(**vars(walk))
