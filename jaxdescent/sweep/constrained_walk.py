"""Under constraints or an ℓ₁ term, each minimum in basin hopping takes a sequence of solves."""

from jax import Array

from jaxdescent.constrained.interior.rounds import InteriorRounds
from jaxdescent.constrained.penalty.rounds import SmoothRounds
from jaxdescent.constrained.rounds import Rounds
from jaxdescent.linear.vectors import select
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.state import State
from jaxdescent.options.options import Options
from jaxdescent.sweep.walk import Walk, Walker
from jaxdescent.tracing.sharding import typed_like


def rounds_for(options: Options) -> Rounds:
    return SmoothRounds() if options.kkt is None else InteriorRounds()


class ConstrainedWalk(Walk):
    """A walker hops each time the constrained solve in its `local` state has ended."""

    def first(self, machine: Machine, x: Array, number: Array) -> Walker:
        local = rounds_for(machine.options).first(machine, x, number)
        return super().first(machine, x, number)._replace(best=local.so_far, local=local)

    def next_solve(self, machine: Machine, x: Array, walker: Walker) -> tuple[Machine, Array]:
        return rounds_for(machine.options).next_solve(machine, x, walker.local)

    def begin(self, machine: Machine, x: Array, carry: Walker) -> State:
        return rounds_for(machine.options).begin(machine, x, carry.local)

    def after(self, machine: Machine, walker: Walker, state: State) -> Walker:
        rounds = rounds_for(machine.options)
        local = rounds.after(machine, walker.local, state)
        hopped = self.hop(machine, walker, rounds.outcome(local))
        hopped = hopped._replace(local=rounds.first(machine, hopped.start, walker.number))
        return typed_like(
            select(rounds.goes_on(local), walker._replace(local=local), hopped), walker
        )

    def progress_scale(self, starts: int) -> tuple[str, int | None]:
        return "solve", None
