"""`Solver` hands the state of a solve to the caller, who can step it, save it and load it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdescent.common.checks import check_count
from jaxdescent.convergence.review import review
from jaxdescent.linear.vectors import norm, select, where
from jaxdescent.machine.machine import Machine
from jaxdescent.machine.outcome import Outcome
from jaxdescent.machine.state import IN_REVIEW, NO_LINE, SolverState, State
from jaxdescent.methods.choice import default_method
from jaxdescent.options.limits import Limits
from jaxdescent.options.options import Options
from jaxdescent.problem.bounds import reduced_gradient
from jaxdescent.problem.layout import Layout, prepare_start
from jaxdescent.problem.starts import warn_of_integers
from jaxdescent.result import Result
from jaxdescent.run.capacity import check_capacity
from jaxdescent.run.job import Job
from jaxdescent.run.outer_loops import loop_for
from jaxdescent.run.primitive import solve_alone
from jaxdescent.run.task import Resume, Resumption, Task
from jaxdescent.status import Status
from jaxdescent.storage.archive import FilePath
from jaxdescent.storage.states import load_state, save_state
from jaxdescent.tracing.computation import without_derivatives
from jaxdescent.tracing.programs import Programs
from jaxdescent.tracing.sharding import typed_like
from jaxdescent.tracing.skeleton import split

_NO_LIMIT = np.int32(2**30)


class Solver:
    """A solver lets the caller step, pause and resume a solve. It takes `minimize`'s options.

    Give every call the same `args`: the state holds the value and gradient that they gave.
    """

    def __init__(self, fun: Callable[..., Any], **options: Any) -> None:
        self._options, self._fun = Options.read(fun, **options), fun

    def init(self, x0: Any, args: Any = ()) -> SolverState:
        """Evaluate the objective at `x0`."""
        warn_of_integers(x0 := prepare_start(x0))
        options, args = self._options.for_start(x0).traced(x0, args)
        with Programs(self._fun, (options, x0), args) as programs:
            return programs.run(_init)

    def step(self, state: SolverState, args: Any = ()) -> SolverState:
        """Take one accepted step, or none if the run has ended.

        With `FixedStep` or an optax method this is reverse-differentiable, unless there are
        constraints or ℓ₁ terms.
        """
        return self._call(_step, args, state)

    def run(self, state: SolverState, args: Any = (), steps: Any = None) -> SolverState:
        """Go on until the run ends, or for at most `steps` accepted steps."""
        if steps is not None:
            check_count("steps", steps, least=0)
        steps = _NO_LIMIT if steps is None else jnp.asarray(steps, "int32")
        return self._call(_run, args, state, steps)

    def result(self, state: SolverState) -> Result:
        """Give the result so far. Its status is RUNNING until the run ends."""
        with Programs(None, ()) as programs:
            return programs.run(_result, _checked(state))

    def save(self, path: FilePath, state: SolverState) -> None:
        """Write `state` to the file `path`, which is replaced all at once or not at all."""
        save_state(path, _checked(state), self._method(state))

    def load(self, path: FilePath, like: SolverState) -> SolverState:
        """Read a saved state. `like` is any state of this solver, such as a fresh one.

        A run that ended by a tolerance or a budget goes on, if this solver's own asks for more.

        Raises:
            ValueError: If the file is damaged, is from a newer release, or holds a state of
                another method, structure, shape or dtype.
        """
        state = load_state(path, _checked(like, "like"), self._method(like))
        with Programs(None, self._options.limits) as programs:
            return programs.run(_reopen, state)

    def _method(self, state: SolverState) -> Any:
        return self._options.method or default_method(state.layout.size)

    def _call(self, function: Callable[..., Any], args: Any, state: Any, *rest: Any) -> Any:
        layout = _checked(state).layout
        # The state carries the bounds, and what is fixed.
        arrays, skeleton = jax.eval_shape(_point, layout, state.run.point.x)
        x, fixed = skeleton.fill(arrays), [not slot.free for slot in layout.slots]
        options = self._options._replace(bounds=None, fixed=None).for_start(x)
        options, args = options._replace(fixed=fixed).traced(x, args)
        with Programs(self._fun, options, args) as programs:
            return programs.run(function, state, *rest)


def _checked(state: Any, name: str = "state") -> SolverState:
    if not isinstance(state, SolverState):
        raise TypeError(
            f"{name} must be what init, step or run returned; got a {type(state).__name__}."
        )
    return state


def _point(layout: Layout, x: Array) -> Any:
    return split(layout.unravel(x))


def _init(settings: tuple[Options, Any], args: tuple[Any, ...]) -> SolverState:
    task = Task(*settings, loop_for(settings[0]), args, None)
    check_capacity(machine := task.machine)
    run, tolerances = task.begin(), machine.limits.tolerances(task.x)
    state = SolverState(run.state, machine.layout, machine.box, tolerances, run.carry)
    if not _needs_loop(machine):
        return state._replace(run=_advance_if(machine, True, run.state))
    # The state carries the bounds.
    return _resume(machine.options._replace(bounds=None), args, state, _NO_LIMIT, np.int32(1))


def _needs_loop(machine: Machine) -> bool:
    """Say whether a step may take any number of passes."""
    return machine.search.monotone or machine.options.is_constrained


def _reopen(limits: Limits, args: tuple[Any, ...], state: SolverState) -> SolverState:
    """Resume a run that has ended, if it might not have ended so under these `limits`."""
    if state.run.status.ndim:
        return jax.vmap(partial(_reopen, limits, args))(state)
    if state.stage is not None:
        stage, so_far = (
            _with_new_budget(limits, each) for each in (state.stage.so_far, state.so_far)
        )
        return state._replace(stage=state.stage._replace(so_far=stage), so_far=so_far)
    run, tolerances = state.run, limits.tolerances(state.tolerances)
    grad = reduced_gradient(state.box, run.point.x, run.point.grad)[0]
    meets_gtol = jnp.asarray(limits.meets_gtol(norm(grad, limits.gtol_norm)))
    # The last step is not kept, so only the tolerances themselves can be compared.
    is_tighter = tolerances < state.tolerances
    is_undone = {
        Status.CONVERGED: ~meets_gtol & (not limits.has_default_test),
        Status.CONVERGED_GTOL: ~meets_gtol,
        Status.CONVERGED_FTOL: is_tighter[0] | is_tighter[1],
        Status.CONVERGED_XTOL: is_tighter[2],
        Status.PRECISION_LIMIT: meets_gtol,
        Status.MAXITER: run.nit < limits.most_steps,
        IN_REVIEW + Status.MAXITER: run.nit < limits.most_steps,
        Status.MAXFEV: run.nfev < limits.most_evaluations,
    }
    goes_on = jnp.stack([(run.status == int(s)) & test for s, test in is_undone.items()]).any()
    ray = run.ray._replace(direction=jnp.zeros_like(run.ray.direction), trials=NO_LINE)
    ray, status = select(goes_on, (ray, jnp.int32(Status.RUNNING)), (run.ray, run.status))
    run = typed_like(run._replace(ray=ray, status=status), run)
    return state._replace(run=run, tolerances=where(run.is_running, tolerances, state.tolerances))


def _with_new_budget(limits: Limits, so_far: Outcome) -> Outcome:
    """Resume a run that has used up a budget, if these `limits` allow more."""
    is_spent = (so_far.status == int(Status.MAXITER)) | (so_far.status == int(Status.MAXFEV))
    has_more = (so_far.nit < limits.most_steps) & (so_far.nfev < limits.most_evaluations)
    return so_far._replace(status=where(is_spent & has_more, int(Status.RUNNING), so_far.status))


def _step(options: Options, args: tuple[Any, ...], state: SolverState) -> SolverState:
    machine = Machine(options, state.layout, state.box, args)
    if _needs_loop(machine):
        return _run(options, args, state, np.int32(1))
    # The first trial ends the line, so no loop stands in the way of reverse mode.
    state = _reopen(options.limits, args, state)
    now = state.run
    reviewed = without_derivatives(
        lambda: lax.cond(now.is_in_review, partial(review, machine), lambda s: s, now)
    )
    kept = ("progress", "record", "blur", "nfev", "status")
    now = now._replace(**{name: getattr(reviewed, name) for name in kept})
    # A run that has been reopened takes one pass to aim, and another to step.
    passes = now.is_stepping * where(now.ray.trials == NO_LINE, 2, jnp.int32(1))
    return state._replace(
        run=lax.fori_loop(0, 2, lambda i, run: _advance_if(machine, i < passes, run), now)
    )


def _advance_if(machine: Machine, is_due: Any, run: State) -> State:
    return lax.cond(is_due & run.is_stepping, machine.advance, lambda run: run, run)


def _run(options: Options, args: tuple[Any, ...], state: SolverState, steps: Any) -> SolverState:
    return _resume(options, args, _reopen(options.limits, args, state), steps, _NO_LIMIT)


def _resume(options: Options, args: Any, state: SolverState, *budgets: Any) -> SolverState:
    """Go on for at most so many steps and evaluations."""
    start = Resume(state._replace(so_far=None), *map(jnp.asarray, budgets))
    job = Job(options._replace(compiler=None), start, None, loop_for(options), kind=Resumption)
    run, so_far = solve_alone(job, args, options.compiler)
    return state._replace(run=run.state, stage=run.carry, so_far=so_far)


def _result(_: Any, args: tuple[Any, ...], state: SolverState) -> Result:
    return (state.so_far or Outcome.of(state.run)).result(state.layout, state.box)
