"""In the third format, a state with constraints or an ℓ₁ term is from an earlier algorithm.

Its outcome so far is whole, and a new round goes on from that point with those multipliers.
"""

import jax.numpy as jnp

from jaxdescent.machine.state import SolverState


def is_of_rounds(name: str) -> bool:
    return name.startswith(("run.", "stage."))


def version3_template(like: SolverState) -> SolverState:
    """Give `like` with only the fields that still mean the same."""
    return like._replace(run=None, stage=None)  # type: ignore[arg-type]


def from_version3(old: SolverState, like: SolverState) -> SolverState:
    x = old.so_far.point.x
    stage = like.stage._replace(start=x, origin=x, so_far=old.so_far)
    # With no evaluations, a round is begun afresh from its stage.
    none = jnp.zeros_like(like.run.nfev)
    return old._replace(run=like.run._replace(nit=none, nfev=none), stage=stage)
