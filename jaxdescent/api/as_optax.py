"""`as_optax` turns a method and its line search into an optax transformation."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdescent.linear.vectors import dot, select, where
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.state import Move
from jaxdescent.methods.choice import read_method
from jaxdescent.options.options import Options
from jaxdescent.problem.objective import Point
from jaxdescent.problem.squares import SumOfSquares
from jaxdescent.run.xla.driver import Transitions, drive
from jaxdescent.run.xla.queueing import Queues
from jaxdescent.tracing.programs import Programs

if TYPE_CHECKING:
    import optax


class MethodState(NamedTuple):
    """`optax.value_and_grad_from_state` reads `value` and `grad`, which are at the new point."""

    value: Array
    grad: Any
    memory: Any
    last_x: Array
    last_update: Array
    last_move: Move


def as_optax(method: Any = None) -> "optax.GradientTransformationExtraArgs":
    """Make a transformation whose every update is one iteration of `method`.

    As with optax's own line searches, call it as
    `update(grads, state, params, value=value, grad=grads, value_fn=fun)`. The direction
    comes from the incoming updates, and the line search from `value`, `grad` and
    `value_fn`. Further keyword arguments that `value_fn` names are passed on to it. If
    the search fails, the update is zero and the method restarts.
    """
    import optax

    method = read_method(method)

    def init(params: Any) -> MethodState:
        machine, x = Machine.for_start(_options(method, _stand_in(method), params), params, ())
        state = machine.init(x)
        zeros, zero = state.point.grad, state.point.value
        move = Move(None, None, zero, zero, zero, jnp.array(True))  # type: ignore[arg-type]
        grad = machine.layout.unravel_gradient(zeros)
        return MethodState(zero + jnp.inf, grad, state.memory, zeros, zeros, move)

    def update(
        updates: Any,
        state: MethodState,
        params: Any = None,
        *,
        value: Array,
        grad: Any,
        value_fn: Callable[..., Array],
        **extra_args: Any,
    ) -> tuple[Any, MethodState]:
        if params is None:
            raise ValueError("as_optax needs params: call update(updates, state, params, ...).")
        # `init` could not see the objective, so only a named method can use its residuals.
        is_squares = isinstance(value_fn, SumOfSquares) and method is not None
        fun = value_fn if is_squares else partial(value_fn, **_keywords_of(value_fn, extra_args))
        options = _options(method, fun, params)
        with Programs(value_fn, (options, params), (state, updates, value, grad)) as programs:
            return programs.run(_iterate)

    return optax.GradientTransformationExtraArgs(init, update)


def _stand_in(method: Any) -> Any:
    return SumOfSquares(lambda params: 0.0) if method is not None else lambda params: 0.0


def _options(method: Any, fun: Callable[..., Any], params: Any) -> Options:
    return Options.read(fun, method=method, gtol=0).for_start(params).traced(params, ())[0]


def _keywords_of(function: Callable[..., Any], extra_args: dict[str, Any]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return extra_args
    return {name: value for name, value in extra_args.items() if name in parameters}


def _iterate(settings: tuple[Options, Any], given: tuple[Any, ...]) -> tuple[Any, MethodState]:
    (machine, x), (last, updates, value, grad) = Machine.for_start(*settings, ()), given
    layout, fresh = machine.layout, machine.init(x)
    point = Point(x, jnp.asarray(value, x.dtype), layout.ravel_gradient(grad), None)
    if fresh.point.factor is not None:
        point = point._replace(factor=machine.objective.evaluate(x).factor)
    incoming, restart = layout.ravel_gradient(updates), last.last_move.restart
    if any(slot.is_complex for slot in layout.free_slots):
        # optax has its caller conjugate what `jax.grad` gives, so either may come.
        point = point._replace(grad=machine.objective.evaluate(x).grad)
        conjugate = layout.ravel(updates)
        incoming = where(dot(conjugate - incoming, point.grad) > 0, conjugate, incoming)
    progress = fresh.progress._replace(sensitivity=dot(abs(point.grad), abs(x)))
    state = fresh._replace(point=point, memory=last.memory, progress=progress)
    # From the parameters as they are: a later link in a chain may have changed the step.
    s, y = (where(restart, 0, change) for change in (x - last.last_x, incoming - last.last_update))
    aimed = machine.aim(state, last.last_move._replace(s=s, y=y), incoming)

    # Stopping is up to the caller, so there is no review.
    transitions = Transitions(
        lambda state: machine.try_step(state)[0], None, Queues(machine.layout.size)
    )
    state = drive(transitions, aimed, lambda state: state.nit == 0)
    ray, has_failed = state.ray, state.nit == 0
    slopes = ray.slope, dot(state.point.grad, ray.direction)
    new = MethodState(
        state.point.value,
        layout.unravel_gradient(state.point.grad),
        select(has_failed & machine.search.monotone, fresh.memory, state.memory),
        x,
        incoming,
        Move(None, None, ray.step, *slopes, has_failed),  # type: ignore[arg-type]
    )
    return layout.unravel_direction(state.point.x - x), new
