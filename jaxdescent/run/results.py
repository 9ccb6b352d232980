"""The machine's outcomes become the `Result` or the `Sweep` that the user gets."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxdescent.machine.machine import Machine
from jaxdescent.machine.outcome import Outcome
from jaxdescent.result import Result
from jaxdescent.run.capacity import check_capacity
from jaxdescent.run.job import Job
from jaxdescent.sweep.sweep import Sweep
from jaxdescent.tracing.skeleton import split


def to_result(machine: Machine, outcome: Outcome, has_residuals: bool = True) -> Result:
    result = outcome.result(machine.layout, machine.box)
    if (postprocess := machine.options.postprocess) is not None:
        result = dataclasses.replace(result, aux=postprocess(machine, outcome.point, result))
    if has_residuals and jax.eval_shape(machine.objective.terms, outcome.point.x) is not None:
        result = dataclasses.replace(result, residuals=residuals_at(machine, outcome.point.x))
    return result


def residuals_at(machine: Machine, x: Array) -> Any:
    terms: Any = machine.objective.terms(x)
    return jax.tree.map(jax.numpy.asarray, terms.given)


def row_of_sweep(machine: Machine, outcome: Outcome) -> Sweep:
    unravel, blur = machine.layout.unravel_direction, outcome.blur
    blur = blur and blur._replace(x=unravel(blur.x), across=unravel(blur.across))
    return Sweep(to_result(machine, outcome, False), blur)


def to_sweep(
    job: Job,
    args: tuple[Any, ...],
    rows: list[Array],
    records: Any,
    finish: Callable[[Machine, Outcome], Outcome] = lambda machine, outcome: outcome,
    mapped: Callable[..., Any] = jax.vmap,
) -> Sweep:
    def convert(row: list[Array], record: Any) -> Any:
        machine = job.machine(args, row)[0]
        return split(row_of_sweep(machine, finish(machine, job.outer.outcome(record))))

    arrays, skeleton = mapped(convert)(rows, records)
    return skeleton.fill(arrays)


def check_results_fit(job: Job, args: tuple[Any, ...], rows: list[Any], starts: int) -> None:
    """Refuse a history that would be too large over all `starts`."""
    if (options := job.outer.with_history(job.options)).history_rows:
        row = [jax.ShapeDtypeStruct(array.shape[1:], array.dtype) for array in rows]
        job = job._replace(options=options)
        jax.eval_shape(lambda row: check_capacity(job.machine(args, row)[0], starts), row)
