"""Everything that changes during a run."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxdescent.machine.thresholds import LONG_RUN
from jaxdescent.problem.bounds import Box
from jaxdescent.problem.layout import Layout
from jaxdescent.problem.objective import Point
from jaxdescent.result import Blur, History
from jaxdescent.status import Status

IN_REVIEW = 16
"""Added to the status that a run would end with, while it waits for a review to decide."""
ROUTINE = IN_REVIEW + int(Status.RUNNING)
"""Waiting for a review, though nothing suggests that the run is over."""
NO_LINE = np.int32(-1)
"""In place of a count of trials: the next pass evaluates the point itself."""


class Ray(NamedTuple):
    """The line being searched."""

    direction: Array
    """The method's direction divided by `unit`, or zeros if it is not finite."""
    slope: Array
    unit: Any
    """A power of two, or None if there is no history to need it."""
    search: Any
    step: Array
    """The next step to try."""
    trials: Any


class Move(NamedTuple):
    """How a line ended, for choosing the next."""

    s: Array
    y: Array
    step: Array
    first_slope: Array
    last_slope: Array
    restart: Array
    attempt: Any = None


class Progress(NamedTuple):
    """What the pass keeps, to notice that the run may be over."""

    sensitivity: Array
    """Σ|gᵢxᵢ|. Rounding x changes the value by about eps times this."""
    noise: Array
    """Noise that has been seen in the value, or 0."""
    # These three are from the last sign of progress,
    value: Array
    grad_norm: Array
    nit: Array
    # and these two are counted from the start, or from when the origin was last tried.
    first_value: Array
    longest_step: Array


class Record(NamedTuple):
    """What the last review left."""

    value: Array
    """The least at any verdict, or infinity."""
    decrement: Array
    """Newton's: the least since the value last fell."""
    setbacks: Array
    """How many reviews in a row have found no progress."""
    uses_scales: Array
    """Whether the run goes by scales that a review has measured."""


class State(NamedTuple):
    point: Point
    best: Point | None
    """The lowest accepted point, kept only if the search can go uphill."""
    ray: Ray
    memory: Any
    is_restarting: Array | None
    """Whether the method has yet to see its fresh memory. None if that would change nothing."""
    scales: Array | None
    """The method's diagonal preconditioner, if the machine may choose one."""
    progress: Progress
    record: Record
    blur: Blur | None
    """From the last review, with the default test."""
    nit: Array
    nfev: Array
    status: Array
    history: History | None

    @property
    def is_stepping(self) -> Array:
        return self.status == int(Status.RUNNING)

    @property
    def is_in_review(self) -> Array:
        return self.status >= IN_REVIEW

    @property
    def is_routine(self) -> Array:
        return self.status == ROUTINE

    @property
    def only_needs_scales(self) -> Array:
        """A routine review never gives a verdict. Early on, it measures only scales."""
        return self.is_routine & (self.nit < LONG_RUN)

    @property
    def is_running(self) -> Array:
        return self.is_stepping | self.is_in_review


class SolverState(NamedTuple):
    """A pytree of arrays. Read it through `Solver.result`."""

    run: State
    layout: Layout
    box: Box | None
    tolerances: Array
    """The `fatol`, `frtol` and `xatol` that it last ran under."""
    stage: Any = None
    so_far: Any = None
    """With constraints or an ℓ₁ term: the outer loop's carry, and the outcome over all solves."""

    @property
    def is_running(self) -> Array:
        """Whether another step can be taken."""
        if self.so_far is not None:
            return self.so_far.status == int(Status.RUNNING)
        return self.run.is_running
