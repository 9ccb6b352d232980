"""A checkpoint records the identity of its sweep, to tell that from any other.

All of it comes from what the user gave, and none from the machine, whose insides may change.
"""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdescent.common.version import __version__
from jaxdescent.linear.vectors import dot, scattered
from jaxdescent.machine.machine import Machine
from jaxdescent.methods.base import Attempt, Iterate
from jaxdescent.run.job import Job, count_marks, fill_marks
from jaxdescent.searches.base import Line, Trial
from jaxdescent.storage.journal import Identity
from jaxdescent.tracing.computation import Computation, trace
from jaxdescent.tracing.fingerprint import plain_array
from jaxdescent.tracing.programs import Programs
from jaxdescent.tracing.skeleton import is_array, split

_SAMPLES = 8
_LIMITS = ("gtol", "gtol_norm", "fatol", "frtol", "xatol", "maxiter", "maxfev")


def identify(owner: Any, job: Job, args: Any, rows: list[np.ndarray]) -> Identity:
    """Describe a sweep. Each release must give the same `digests`, or it refuses older files."""
    options, of_outer_loop = job.options._replace(callback=None), job.outer.settings()
    job, guesses = job._replace(options=options), count_marks(options)
    starts = guesses + count_marks(job.start)
    settings = {
        **{name: getattr(options.stated_limits or options.limits, name) for name in _LIMITS},
        **{name: getattr(options, name) for name in ("bounds", "fixed", "max_step")},
        "method": (type(options.method).__name__, options.method),
        "history": options.history_rows,
        **of_outer_loop,
    }
    if options.is_constrained:
        if options.constraints:  # How they are differentiated is no part of the problem.
            options = options._replace(constraints=options.constraints._replace(is_forward=None))
        settings |= {name: getattr(options, name) for name in ("constraints", "ctol", "l1")}
    digests = {
        "kind of call": _digest(not of_outer_loop),
        "starts": _digest(rows[:starts]),
        "data": _digest([rows[starts:], args, sorted(map(_digest, split(options.function)[0]))]),
        **{f"value of {name}": _digest(setting) for name, setting in settings.items()},
    }
    places = np.unique(np.linspace(0, len(rows[0]) - 1, _SAMPLES).astype(int))
    with Programs(owner, job, args) as programs:
        values = np.asarray(programs.run(_values, [array[places] for array in rows]))
    program = _program(job, args, [array[0] for array in rows], settings)
    releases = f"jax {jax.__version__}, jaxdescent {__version__}"
    return Identity(digests, values.tolist(), float(np.finfo(values.dtype).eps), program, releases)


def _values(job: Job, args: Any, rows: list[Array]) -> Array:
    def value(row: list[Array]) -> Array:
        machine, x = job.machine(args, row)
        x = machine.objective.confine(x)
        found = machine.objective.evaluate(x).value.astype(x.dtype)
        if (constraints := machine.constraints()) is None:
            return found
        values = constraints.values(x)
        return jnp.stack([found, dot(values, scattered(values, 0))])

    return lax.map(value, rows).ravel()


def _program(job: Job, args: Any, row: list[Any], settings: dict[str, Any]) -> str:
    """Digest the user's code, and what the numbers in `settings` leave out."""
    arrays, rest = split(args, numbers_are_data=True)
    traced = trace(lambda row, *data: _users_code(job, rest.fill(data), row), row, data=arrays)
    leaves = jax.tree.leaves((traced, settings))
    code = [leaf.fingerprint.text for leaf in leaves if isinstance(leaf, Computation)]
    types = [str(leaf.dtype) for leaf in leaves if is_array(leaf)]
    structure = str(jax.tree.structure(settings, is_leaf=callable))
    choices = job.options.history_has_x, job.options.function.is_forward
    return _digest([code, traced.data, types, structure, choices])


def _users_code(job: Job, args: Any, row: list[Array]) -> list[Any]:
    """Call the objective, and any method or search that is not wholly this package's."""
    _, x0, given = fill_marks((job.options, job.start, args), row)
    outputs, method = [job.options.function.outputs(x0, *given)], job.options.method
    if method is not None and method.has_users_code:
        outputs.append(_a_direction(*job.machine(args, row)))
    if method is not None and method.line_search.has_users_code:
        outputs.append(_a_verdict(method.line_search, job.machine(args, row)[1]))
    return outputs


def _a_direction(machine: Machine, x: Array) -> Any:
    """Call the method for its trace alone. Each input is distinct, to show which are read."""
    method, objective = machine.method, machine.preconditioned(None)
    point, free = objective.evaluate(x), None if machine.box is None else x > 0
    s, y, scales, tried, turn = (x + i for i in range(5))
    value, scale, change, retreat, noise = (x[0] + i for i in range(5))
    attempt = Attempt(tried, turn, change, value > 0, retreat, noise)
    iterate = Iterate(
        x, value, point.grad, s, y, value > 1, scale, scales, free, point.factor, attempt, value > 2
    )
    memory = jax.tree.map(jnp.asarray, method.init(x, objective))
    return memory, method.direction(memory, iterate, objective), jnp.array(method.is_scaled)


def _a_verdict(search: Any, x: Array) -> Any:
    start, slope, resolution, guess, unit, tried, value, end_slope, noise = (
        x[0] + i for i in range(9)
    )
    line = Line(start, slope, resolution)
    trial = Trial(tried, value, end_slope, noise, start.astype("int32"), start > 0)
    step, state = jax.tree.map(jnp.asarray, search.start(line, guess, unit))
    verdict = jax.tree.map(jnp.asarray, search.judge(state, line, trial))
    return step, state, verdict, jnp.array(search.monotone)


def _digest(tree: Any) -> str:
    """Digest the arrays, numbers and strings in `tree`."""
    digest = hashlib.blake2b(digest_size=16)
    for leaf in jax.tree.leaves(tree):
        if is_array(leaf):
            array = plain_array(leaf)
            digest.update(f"{array.dtype}{array.shape}".encode())
            digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        elif isinstance(leaf, int | float | complex | str):
            digest.update(repr(leaf).encode())
    return digest.hexdigest()
