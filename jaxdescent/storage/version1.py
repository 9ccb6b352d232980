"""The first format held a state's leaves in order, with no names."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxdescent.machine.state import Progress
from jaxdescent.storage.version2 import OldRecord, OldState


class _Evidence(NamedTuple):
    """That release's stopping test kept these numbers."""

    grad: Any
    x: Any
    sensitivity: Any
    most_grad: Any
    most_x: Any
    most_sensitivity: Any
    curvature: Any
    scatter: Any
    mark_value: Any
    mark_grad: Any
    mark_nit: Any
    retries: Any
    first_value: Any


def version1_template(like: OldState) -> OldState:
    """Give `like` with that format's leaves. They differ only in what the stopping test keeps."""
    number, count = like.run.point.value, like.run.nit
    evidence = _Evidence._make([number] * 10 + [count, count, number])
    fields: dict[str, Any] = dict.fromkeys(("scales", "record", "reach", "across"))
    return like._replace(run=like.run._replace(**fields, progress=evidence))


def from_version1(old: OldState, like: OldState) -> OldState:
    """Convert to the second format. The run goes on as one that has had no review yet."""
    seen: Any = old.run.progress
    progress = Progress(
        sensitivity=seen.sensitivity,
        noise=seen.scatter,
        value=seen.mark_value,
        grad_norm=seen.mark_grad,
        nit=seen.mark_nit,
        first_value=seen.first_value,
        longest_step=seen.most_x,
    )
    scales = None if like.run.scales is None else jnp.ones_like(like.run.scales)
    reach = None if like.run.reach is None else jnp.zeros_like(like.run.reach)
    zero = jnp.zeros_like(seen.first_value)
    record = OldRecord(zero + jnp.inf, zero + jnp.inf, jnp.int32(0), jnp.array(False), zero)
    return old._replace(
        run=old.run._replace(
            scales=scales, progress=progress, record=record, reach=reach, across=reach
        )
    )
