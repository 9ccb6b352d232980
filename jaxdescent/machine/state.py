"""The state holds everything that changes during a run."""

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
"""This is added to the status that a run would end with, while it waits for a review."""
ROUTINE = IN_REVIEW + int(Status.RUNNING)
"""A run with this status waits for a review, though nothing suggests that it is over."""
NO_LINE = np.int32(-1)
"""As a count of trials, this makes the next pass evaluate the point itself."""


class Ray(NamedTuple):
    """This is the line being searched."""

    direction: Array
    """This is the method's direction divided by `unit`, or zeros if it is not finite."""
    slope: Array
    unit: Any
    """This is a power of two, or None if there is no history to need it."""
    search: Any
    step: Array
    """This step is tried next."""
    trials: Any


class Move(NamedTuple):
    """This says how a line ended, for choosing the next."""

    s: Array
    y: Array
    step: Array
    first_slope: Array
    last_slope: Array
    restart: Array
    attempt: Any = None


class Progress(NamedTuple):
    """The pass keeps these, to notice that the run may be over."""

    sensitivity: Array
    """This is Σ|gᵢxᵢ|. Rounding x changes the value by about eps times this."""
    noise: Array
    """This much noise has been seen in the value."""
    # These three are from the last sign of progress,
    value: Array
    grad_norm: Array
    nit: Array
    # and these two are counted from the start, or from when the origin was last tried.
    first_value: Array
    longest_step: Array


class Record(NamedTuple):
    """The last review left these for the next."""

    value: Array
    """This is the least value at any verdict, or infinity."""
    decrement: Array
    """This is the least Newton decrement since the value last fell."""
    setbacks: Array
    """This many reviews in a row have found no progress."""
    uses_scales: Array
    """This is true if the run goes by scales that a review has measured."""


class State(NamedTuple):
    """A pass or a review takes one of these and returns the next. It is of one solve."""

    point: Point
    best: Point | None
    """This is the lowest accepted point, kept only if the search can go uphill."""
    ray: Ray
    memory: Any
    is_restarting: Array | None
    """This is true until the method has seen its fresh memory, or None if that changes nothing."""
    scales: Array | None
    """This is the method's diagonal preconditioner, if the machine may choose one."""
    progress: Progress
    record: Record
    blur: Blur | None
    """With the default test, the last review says here how sharply it placed the minimum."""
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
    """A solver's state is a pytree of arrays. Read it through `Solver.result`."""

    run: State
    layout: Layout
    box: Box | None
    tolerances: Array
    """It last ran under this `fatol`, `frtol` and `xatol`."""
    stage: Any = None
    so_far: Any = None
    """With constraints or ℓ₁ terms, these are the outer loop's carry and the outcome so far."""

    @property
    def is_running(self) -> Array:
        """This is true if another step can be taken."""
        if self.so_far is not None:
            return self.so_far.status == int(Status.RUNNING)
        return self.run.is_running
