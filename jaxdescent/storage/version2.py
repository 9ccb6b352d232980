"""The second format named a state's fields, which have since been renamed and regrouped."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxdescent.machine.state import Record, SolverState, State
from jaxdescent.methods.trust_region import Region
from jaxdescent.result import Blur


class OldRecord(NamedTuple):
    value: Any
    gain: Any
    setbacks: Any
    is_scaled: Any
    blur: Any


class _Region(NamedTuple):
    radius: Any
    length: Any
    size: Any
    slope: Any
    bend: Any
    value: Any
    first_value: Any
    scales: Any
    is_testing: Any


class _Run(NamedTuple):
    point: Any
    best: Any
    ray: Any
    memory: Any
    scales: Any
    progress: Any
    record: Any
    reach: Any
    across: Any
    nit: Any
    nfev: Any
    status: Any
    history: Any


class OldState(NamedTuple):
    run: _Run
    layout: Any
    box: Any


def version2_template(like: SolverState) -> OldState:
    """Give `like` with the fields of that format."""
    run, blur = like.run, like.run.blur or Blur(None, None, None)
    is_region = isinstance(run.memory, Region)
    kept = {name: getattr(run, name) for name in _Run._fields if name in State._fields}
    kept["memory"] = (
        _Region._make((*run.memory, run.record.uses_scales)) if is_region else run.memory
    )
    kept["record"] = OldRecord._make((*run.record, run.record.value))
    return OldState(_Run(**kept, reach=blur.x, across=blur.across), like.layout, like.box)


def from_version2(old: OldState, like: SolverState) -> SolverState:
    """Make a state current. Its method had no restart pending, and its tolerances are unknown."""
    run = old.run
    kept = {name: getattr(run, name) for name in _Run._fields if name in State._fields}
    kept["memory"] = Region(*run.memory[:-1]) if isinstance(run.memory, _Region) else run.memory
    kept["record"] = Record(*run.record[:-1])
    kept["blur"] = None if run.reach is None else Blur(run.reach, run.record.blur, run.across)
    kept["is_restarting"] = (
        None if like.run.is_restarting is None else jnp.zeros_like(run.nit, bool)
    )
    return SolverState(State(**kept), old.layout, old.box, jnp.full_like(like.tolerances, jnp.inf))
