"""How a run stands with its constraints, and how the penalty changes from one solve to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.common.vectors import largest, norm, select, where
from jaxdescent.constrained.limited import Limited
from jaxdescent.constrained.subproblem import Penalty
from jaxdescent.constrained.survey import PROBES, mean_of_positive, sizes_of, survey
from jaxdescent.machine.outcome import Scales
from jaxdescent.problem.objective import Objective

FIRST_WEIGHT = 100.0
"""ρ, in the units of a survey: a violation costs far more than one variable could gain."""
_SLOW, _STUCK = 0.25, 0.9
"""ρ grows tenfold unless ‖z‖ falls to the first share. A solve leaves about 1/(1 + ρs) of it for
some s, so above the second share even a hundredfold ρ is not too much."""
_LAGGING = 0.01
"""ρ grows for the constraints whose z is at least this share of the largest."""
_MOST_STALLS = 2
"""If ‖z‖ is stuck again under that hundredfold ρ, there may be no feasible point."""
_SEARCHES = 3
"""For one, before giving up: from the run's start, from the refuge, and from the better end."""
_RELIEF = 1000
"""The stalls before a search raised ρ ten times as much as this, at what may be a dead end."""
_MOST_SOFTENINGS = 3
"""Of a penalty too stiff to judge by. If it keeps having to grow back, the dtype is too coarse."""


class Visited(NamedTuple):
    """A point, with the objective and the constraints there."""

    x: Array
    value: Array
    values: Array


class Course(NamedTuple):
    multipliers: Array
    weights: Array
    """ρ in the units of `scales`."""
    scales: Scales
    origin: Array
    """The run's start."""
    typical: Array
    """The first size other than 0 that each variable has had."""
    gaps: Array
    """z at the end of the last solve, or infinity if the next is not to be compared with it."""
    refuge: Visited
    """The most nearly feasible point so far."""
    is_feasible: Array
    """Whether the next solve starts on the constraints, and so only has to confirm its start."""
    stalls: Array
    """Solves in a row that have left ‖z‖ as it was, or found no feasible point."""
    first_sizes: Array
    """Of the constraints. Later ones may come from far out on an asymptote."""
    softenings: Array

    @classmethod
    def first(cls, objective: Objective, limited: Limited, x: Array) -> "Course":
        here = Visited(x, objective.evaluate(x).value.astype(x.dtype), limited.values(x))
        ones, none = jnp.ones_like(here.values), jnp.int32(0)
        guess = Scales(jnp.ones_like(x), ones, jnp.ones((), x.dtype))
        scales = survey(objective, limited, x, sizes_of(x), True, guess, none + PROBES)
        return cls(
            multipliers=0 * ones,
            weights=FIRST_WEIGHT * ones,
            scales=scales,
            origin=x,
            typical=sizes_of(x),
            gaps=jnp.inf * ones,
            refuge=here,
            is_feasible=jnp.array(False),
            stalls=none,
            first_sizes=scales.sizes,
            softenings=none,
        )

    @property
    def is_restoring(self) -> Array:
        """Whether the next solve leaves the objective out, and looks for any feasible point."""
        return self.stalls >= _MOST_STALLS

    @property
    def is_last_search(self) -> Array:
        return self.stalls >= _MOST_STALLS + _SEARCHES - 1

    @property
    def penalty(self) -> Penalty:
        weights = where(self.is_restoring, FIRST_WEIGHT, self.weights)
        roots = jnp.sqrt(weights) * (jnp.sqrt(self.scales.height) / self.scales.sizes)
        return Penalty(self.multipliers, roots, self.is_restoring)

    def after(
        self, gaps: Array, multipliers: Array, scales: Scales, is_judged: Any, is_whole: Any
    ) -> "Course":
        """After a solve that has left these `gaps`. Unless it `is_judged`, ρ is not to blame.

        One that was cut short, and so not `is_whole`, says nothing of whether they can be closed.
        """
        # Along a chain of constraints the forces add up, to far more than any one variable's.
        forces = abs(multipliers) * scales.sizes
        scales = scales._replace(height=jnp.maximum(scales.height, mean_of_positive(forces)))
        size, last = (norm(self.penalty.roots * z) for z in (gaps, self.gaps))
        is_judged &= jnp.all(self.gaps < jnp.inf)
        is_slow, is_stuck = (is_judged & (size > share * last) for share in (_SLOW, _STUCK))
        growth = where(is_stuck & is_whole, 100, where(is_slow, 10, jnp.ones_like(size)))
        after = self._stiffer(gaps, growth)._replace(
            multipliers=multipliers,
            scales=select(is_slow, self.scales, scales),  # New units must not undo a rise in ρ.
            gaps=gaps,
            stalls=where(is_stuck & is_whole, self.stalls + 1, 0),
        )
        return select(after.is_restoring, after.afresh(after.stalls), after)

    def again(self, gaps: Array) -> "Course":
        """For another try at a solve that the penalty was too weak to hold."""
        return self._stiffer(gaps, 100)._replace(gaps=jnp.full_like(gaps, jnp.inf))

    def afresh(self, stalls: Array) -> "Course":
        """Without multipliers, which mean nothing while no feasible point is in reach."""
        zeros = jnp.zeros_like(self.gaps)
        return self._replace(multipliers=zeros, gaps=zeros + jnp.inf, stalls=stalls)

    def after_search(self, has_failed: Array, is_over: Array) -> "Course":
        """After a solve that looked for any feasible point."""
        stalls = where(has_failed, self.stalls + 1, 0)
        weights = where(is_over & ~has_failed, self.weights / _RELIEF, self.weights)
        weights = jnp.maximum(weights, FIRST_WEIGHT)
        return self.afresh(where(is_over, stalls, self.stalls))._replace(weights=weights)

    def turns_back_after(self, last: "Course") -> Array:
        """Whether the next search is the one from the run's start."""
        return self.is_restoring & ~last.is_restoring

    @property
    def may_soften(self) -> Array:
        return self.softenings < _MOST_SOFTENINGS

    def softened(self, scales: Scales) -> "Course":
        """As a new run would begin from here."""
        weights = jnp.full_like(self.weights, FIRST_WEIGHT)
        fresh = self.afresh(jnp.zeros_like(self.stalls))
        return fresh._replace(weights=weights, scales=scales, softenings=self.softenings + 1)

    def _stiffer(self, gaps: Array, growth: Any) -> "Course":
        shares = abs(self.penalty.roots * gaps)
        is_spared = shares < _LAGGING * largest(shares)
        return self._replace(weights=where(is_spared, self.weights, growth * self.weights))

    def visiting(self, limited: Limited, here: Visited) -> "Course":
        new, old = (self.infeasibility(limited, each.values) for each in (here, self.refuge))
        is_better = (new < old) | ((new == old) & (here.value < self.refuge.value))
        return self._replace(refuge=select(is_better, here, self.refuge))

    def infeasibility(self, limited: Limited, values: Array) -> Array:
        return norm(self.penalty.roots * limited.violations(values))

    def start(self, limited: Limited, here: Visited, eps: float) -> Array:
        """`here`, unless the next solve's objective is plainly lower at the refuge.

        A weak penalty may have led to where the violation has a minimum of its own.
        """
        penalty = self.penalty
        new, old = (
            penalty.heeded(each.value) + penalty.value(penalty.gaps(limited, each.values)[0])
            for each in (here, self.refuge)
        )
        margin = eps**0.5 * (abs(new) + self.scales.height)
        return where(old < new - margin, self.refuge.x, here.x)
