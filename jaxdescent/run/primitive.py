"""A batch of solves is one JAX primitive. A single solve is a batch of one.

`vmap` adds to the batch, so it makes a sweep. On the CPU the primitive lowers to a custom call of
the native kernels, and anywhere else to the loop that defines it.
"""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import Tracer
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxdescent.machine.machine import Machine
from jaxdescent.native.program import Unsupported
from jaxdescent.run.job import Job, as_row, fill_marks, is_mark, mark_of
from jaxdescent.run.native.choice import refuse_if_forced, try_natively
from jaxdescent.run.native.custom_call import lower_natively
from jaxdescent.run.xla.driver import run_alone
from jaxdescent.run.xla.loops import Report, solve_in_loop
from jaxdescent.tracing.computation import trace
from jaxdescent.tracing.fingerprint import Keyed
from jaxdescent.tracing.jaxprs import size_in_bytes
from jaxdescent.tracing.programs import key_of
from jaxdescent.tracing.settings import is_jit_disabled, with_callers_settings
from jaxdescent.tracing.sharding import is_split, stack_type, strong, type_of
from jaxdescent.tracing.skeleton import Skeleton, is_array, split

_MOST_REPEATED_BYTES = 2**27
"""`vmap` of a sweep copies each member's data for each of its starts. Beyond this many bytes the
members take turns, and so long a sweep keeps the lanes busy by itself."""


@dataclasses.dataclass(frozen=True, eq=False)
class Batch(Keyed):
    """The primitive takes this parameter, and as operands the arrays of a job, `args` and carry."""

    inputs: Skeleton
    is_own: tuple[bool, ...]
    """An operand is marked True if it has a row for each start."""
    record_types: tuple[Any, ...]
    compiler: str | None
    lanes: int | None
    """XLA's loop has this many lanes on each device of a mesh. The user's choice is in the job."""
    workers: int | None
    as_caller: Callable[..., Any]
    """It calls a function with JAX's settings as they were when the solve was traced."""

    @property
    def key(self) -> Any:
        return key_of(self.inputs), self.is_own, self.compiler, self.lanes, self.workers

    def job_args_rows(self, arrays: Sequence[Any]) -> tuple[Job, Any, list[Any]]:
        """Give the job and the `args`, with marks, and the rows. `arrays` may be types."""
        pairs = list(zip(arrays, self.is_own, strict=True))
        job, args, _ = self.inputs.fill(mark_of(a) if is_own else a for a, is_own in pairs)
        own = list(itertools.compress(arrays, self.is_own))
        marked = len(own) - job.carry.num_leaves
        return job, args, [*map(as_row, own[:marked]), *own[marked:]]

    def in_loop(self, *arrays: Array) -> list[Array]:
        return split(self.as_caller(solve_in_loop, *self.job_args_rows(arrays), self.lanes))[0]

    def size(self, arrays: Sequence[Any]) -> Any:
        return arrays[self.is_own.index(True)].shape[0]

    @functools.cached_property
    def jitted(self) -> Any:
        return jax.jit(partial(_solves.bind, batch=self))


def solve_alone(job: Job, args: Any, compiler: str | None) -> Any:
    """Give the record of a job whose start is a single one, with no marks."""
    try:
        _check_can_bind(job, args)
        marked, rows = job.as_batch()
        records = _bind(marked, args, rows, compiler, None, None)
    except Unsupported as reason:
        refuse_if_forced(compiler, reason)
    else:
        return jax.tree.map(lambda table: lax.squeeze(table, (0,)), records)
    return run_alone(job.task(args, []))


def solve_batch(
    job: Job,
    args: Any,
    rows: list[Array],
    compiler: str | None,
    workers: int | None = None,
    lanes: int | None = None,
    count: Any = None,
    report: Report = None,
) -> Any:
    """Give the record of each start. Only a loop that stays in view heeds `count` and `report`."""
    try:
        _check_can_bind(job, (args, rows))
        return _bind(job, args, rows, compiler, lanes, workers)
    except Unsupported as reason:
        refuse_if_forced(compiler, reason)
    return solve_in_loop(job, args, rows, lanes, count, report)


def _check_can_bind(job: Job, inputs: Any) -> None:
    """Refuse what JAX's own transformations must see, and so no primitive may hide."""
    arrays = split((job, inputs))[0]
    if is_jit_disabled():
        raise Unsupported("a call under disable_jit")
    if job.options.has_effects or any(isinstance(array, jax.Ref) for array in arrays):
        raise Unsupported("a callback, a progress bar or another side effect in a traced call")
    if any(map(is_split, arrays)):
        raise Unsupported("a call on a mesh")


def _bind(
    job: Job,
    args: Any,
    rows: list[Array],
    compiler: str | None,
    lanes: int | None,
    workers: int | None,
) -> Any:
    carries = job.carry_in(rows)
    arrays, inputs = split((*fill_marks((job, args), rows), carries))
    leaves = (leaf for leaf in jax.tree.leaves((job, args)) if is_mark(leaf) or is_array(leaf))
    is_own = (*map(is_mark, leaves), *[True] * job.carry.num_leaves)
    batch = Batch(
        inputs, is_own, (), compiler, lanes, workers, with_callers_settings(operator.call)
    )

    def first_record(*arrays: Array) -> Any:
        job, args, rows = batch.job_args_rows(arrays)
        task = job.task(args, [table[0] for table in rows])
        _reach_users_code(task.machine, task.x)
        return task.record(task.begin())

    computation, captured = trace(first_record, data=arrays)
    if any(isinstance(array, Tracer) for array in captured):
        raise Unsupported("a method or a derivative rule that closes over a traced value")
    types = tuple(var.aval for var in computation.jaxpr.outvars)
    batch = dataclasses.replace(batch, record_types=types)
    return computation.output.fill(_solves.bind(*arrays, batch=batch))


def _reach_users_code(machine: Machine, x: Array) -> None:
    """Run the user's Python that only a solve would: a method's, and the rules for derivatives."""
    options = machine.options
    if machine.method.has_users_code or machine.search.has_users_code:
        machine.advance(machine.init(x))
    has_rules = options.function.outputs.computation.fingerprint.has_rules
    if has_rules and (product := machine.objective.exact_hessian(x)) is not None:
        product(x)


def _run(*arrays: Array, batch: Batch) -> list[Array]:
    return batch.in_loop(*arrays) if is_jit_disabled() else batch.jitted(*arrays)


def _result_types(*types: Any, batch: Batch) -> list[Any]:
    return [stack_type(kind, batch.size(types)) for kind in batch.record_types]


def _batched(arrays: Sequence[Array], axes: Sequence[int | None], batch: Batch) -> Any:
    """Fold the new axis into the starts. An operand that all starts shared may become their own."""
    is_own = tuple(was or axis is not None for was, axis in zip(batch.is_own, axes, strict=True))
    own = jax.vmap(lambda *each: list(itertools.compress(each, is_own)), tuple(axes))(*arrays)
    was_own = list(itertools.compress(batch.is_own, is_own))
    count, size = own[was_own.index(True)].shape[:2]

    def with_own(own: Sequence[Array]) -> list[Array]:
        rest = iter(own)
        return [next(rest) if flag else a for a, flag in zip(arrays, is_own, strict=True)]

    def flat(array: Array, had_rows: bool) -> Array:
        if size == 1:
            return lax.squeeze(array, (1,)) if had_rows else strong(array)
        rows = array if had_rows else jnp.repeat(array[:, None], size, axis=1)
        return strong(lax.collapse(rows, 0, 2))

    is_spread, are_known = any(map(is_split, own)), type(count) is type(size) is int
    repeated = [array for array, had_rows in zip(own, was_own, strict=True) if not had_rows]
    if size != 1 and (is_spread or not are_known):
        tables = jax.vmap(batch.in_loop, tuple(axes))(*arrays)
    elif size != 1 and size * size_in_bytes(repeated) > _MOST_REPEATED_BYTES:
        tables = lax.map(lambda own: _solves.bind(*with_own(own), batch=batch), own)
    else:
        wider = dataclasses.replace(batch, is_own=is_own, lanes=None)
        solve = wider.in_loop if is_spread else partial(_solves.bind, batch=wider)
        tables = solve(*with_own(list(map(flat, own, was_own))))
        tables = [t[:, None] if size == 1 else t.reshape(count, size, *t.shape[1:]) for t in tables]
    return tables, [0] * len(tables)


def _differentiated(arrays: Sequence[Array], tangents: Sequence[Any], batch: Batch) -> Any:
    """Differentiate the loop itself. Only `Solver` asks for that: a solution has its own rule."""
    moving = {place: t for place, t in enumerate(tangents) if type(t) is not ad.Zero}

    def solve(moved: dict[int, Array]) -> list[Array]:
        return batch.in_loop(*(moved.get(*pair) for pair in enumerate(arrays)))

    tables, changes = jax.jvp(solve, ({place: arrays[place] for place in moving},), (moving,))
    return tables, [ad.Zero(jax.typeof(c)) if c.dtype == jax.dtypes.float0 else c for c in changes]


def _lower_to_loop(context: Any, *operands: Any, batch: Batch) -> Any:
    return mlir.lower_fun(batch.in_loop)(context, *operands)


def _lower_for_accelerator(context: Any, *operands: Any, batch: Batch) -> Any:
    refuse_if_forced(batch.compiler, "for an accelerator")
    return _lower_to_loop(context, *operands, batch=batch)


def _lower_for_cpu(context: Any, *operands: Any, batch: Batch) -> Any:
    job, args, rows = batch.job_args_rows(list(map(type_of, context.avals_in)))
    shared = [value for value, is_own in zip(operands, batch.is_own, strict=True) if not is_own]
    values = shared, list(itertools.compress(operands, batch.is_own))
    natively = partial(lower_natively, context, values, batch, job, args, rows, batch.workers)
    tables = batch.as_caller(try_natively, natively, batch.compiler, job)
    return _lower_to_loop(context, *operands, batch=batch) if tables is None else tables


_solves = Primitive("jaxdescent_solves")
_solves.multiple_results = True
_solves.def_impl(_run)
_solves.def_abstract_eval(_result_types)
batching.primitive_batchers[_solves] = _batched
ad.primitive_jvps[_solves] = _differentiated
mlir.register_lowering(_solves, _lower_for_accelerator)
mlir.register_lowering(_solves, _lower_for_cpu, platform="cpu")
