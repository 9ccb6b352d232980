"""An outcome is a run's answer so far, which the history and the callback get at each step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdescent.linear.vectors import select, where
from jaxdescent.machine.callback import ask_callback
from jaxdescent.machine.history import pad_history, write_row
from jaxdescent.machine.state import State
from jaxdescent.problem.bounds import Box
from jaxdescent.problem.constraints import Shapes
from jaxdescent.problem.layout import Layout
from jaxdescent.problem.objective import Point
from jaxdescent.result import Blur, Feasibility, History, Result, Side
from jaxdescent.status import Status, is_success


class Scales(NamedTuple):
    """The constraints and the objective vary by so much as the variables do by their `lengths`."""

    lengths: Array
    sizes: Array
    height: Array


class Dual(NamedTuple):
    """This is the part of an outcome that concerns general constraints."""

    multipliers: Array
    violation: Array
    scales: Scales
    shapes: Shapes


class Outcome(NamedTuple):
    point: Point
    nit: Array
    nfev: Array
    status: Array
    history: History | None
    blur: Blur | None
    dual: Dual | None = None

    @classmethod
    def of(cls, state: State) -> "Outcome":
        point = state.point
        if state.best is not None:
            # A success is a claim about the last point, so that is the one to return.
            point = select(is_success(state.status) | state.is_running, point, state.best)
        point = point._replace(value=where(state.nfev > 0, point.value, jnp.inf))
        status = where(state.is_in_review, int(Status.RUNNING), state.status)
        return cls(point, state.nit, state.nfev, status, state.history, state.blur)

    def result(self, layout: Layout, box: Box | None) -> Result:
        x, value, grad, aux, _ = self.point
        history = self.history and pad_history(self.history, self.nit)
        if history and history.x is not None:
            history = history._replace(x=jax.vmap(layout.unravel_floats)(history.x))
        sides = _sides(x, layout, box)
        x, jac = layout.unravel(x), layout.unravel_gradient(grad)
        counts, dual = (self.nit, self.nfev, self.status), self.dual
        feasibility = dual and Feasibility(dual.violation, dual.shapes.unravel(dual.multipliers))
        return Result(x, value, jac, aux, *counts, history, None, sides, feasibility)


def publish(
    machine: Any, state: State, step: Any, grad_norm: Array, moved: Array, stepped: Array
) -> State:
    """If the run has moved, tell the history and the callback. `step` is the α that led here."""
    history, status, callback = state.history, state.status, machine.options.callback
    if history is None and callback is None:
        return state
    shown = machine.shown(state._replace(best=None, history=None))
    if history is not None:
        row = History(shown.point.x, shown.point.value, grad_norm, where(stepped, step, 0))
        history = write_row(history, state.nit, stepped | (moved & (state.nit == 0)), row)
    if callback is not None:
        stop = ask_callback(callback, shown.result(machine.layout, machine.users_box), stepped)
        status = where(stop & state.is_running, int(Status.CALLBACK), status)
    return state._replace(history=history, status=status)


def _sides(x: Array, layout: Layout, box: Box | None) -> Any:
    is_all_free = layout.movable is None and all(s.free or not s.is_inexact for s in layout.slots)
    if box is None and is_all_free:
        return None
    sides = jnp.full_like(x, Side.FREE)
    if box is not None:
        sides = where(
            x <= box.lower, int(Side.LOWER), where(x >= box.upper, int(Side.UPPER), sides)
        )
        sides = where(box.lower == box.upper, int(Side.FIXED), sides)
    if layout.movable is not None:
        sides = where(layout.movable, sides, int(Side.FIXED))
    return jax.tree.map(lambda leaf: leaf.real.astype("int8"), layout.unravel_direction(sides))
