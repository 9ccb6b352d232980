"""Plainly written loops are turned into ones that XLA's CPU back end runs well."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.core import eval_jaxpr

from jaxdescent.run.xla.barriers import barrier, find_barriers
from jaxdescent.run.xla.reductions import gather_long_reductions, reduce_together
from jaxdescent.tracing.computation import trace
from jaxdescent.tracing.graph import Graph, Step
from jaxdescent.tracing.jaxprs import bind, equations, is_counted_loop, repeat_like
from jaxdescent.tracing.settings import is_jit_disabled

STRIDE = 4
_STRIDE_MARK = "jaxdescent_stride"
_Batch = tuple[int, ...] | None
"""Batched scalars have this shape. None marks code that runs too seldom to repay compiling more."""


def tuned(function: Callable[[], Any], batch: tuple[int, ...] = ()) -> Any:
    """Call `function`, which cannot be differentiated. `batch` is the shape of its scalars."""
    if is_jit_disabled():
        return function()
    computation, data = trace(function)
    jaxpr = computation.jaxpr
    arrays = lax.platform_dependent(
        cpu=lambda: _evaluate(jaxpr, data, batch), default=lambda: eval_jaxpr(jaxpr, (), *data)
    )
    return computation.output.fill(arrays)


def in_strides(body: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Wrap the body of a loop in `tuned`, for which a few rounds too many do no harm.

    A GPU returns to the host for each test of a loop's condition, but not in a loop of known
    length. So there it is repeated. On the CPU it runs once.
    """

    def step(carry: Any, _: None) -> tuple[Any, None]:
        (first, *rest), structure = jax.tree.flatten(body(carry))
        return jax.tree.unflatten(structure, [checkpoint_name(first, _STRIDE_MARK), *rest]), None

    return body if is_jit_disabled() else lambda carry: lax.scan(step, carry, length=STRIDE)[0]


def _evaluate(jaxpr: Any, inputs: Sequence[Any], batch: _Batch) -> list[Any]:
    graph = Graph(jaxpr)
    barriers = set() if batch is None else find_barriers(graph)
    gathered = gather_long_reductions(graph)

    def apply(step: Step, inputs: list[Any]) -> list[Any]:
        if step.outputs and step.outputs[0] in gathered:
            return reduce_together(gathered[step.outputs[0]], inputs)
        rule = None if step.eqn.effects else _RULES.get(step.name)
        outputs = (rule and rule(step.eqn, inputs, batch)) or bind(step.eqn, inputs)
        pairs = zip(step.outputs, outputs, strict=True)
        return [barrier(array) if number in barriers else array for number, array in pairs]

    return graph.run(inputs, apply, _shared)


def _shared(constant: Any) -> Any:
    """Name a number, so that it is lowered once and not for each of its uses."""
    return checkpoint_name(constant, "constant") if np.ndim(constant) == 0 else constant


def _while(eqn: Any, inputs: list[Any], batch: _Batch) -> list[Any]:
    test, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
    tested, shared, carried = split_while_inputs(eqn, inputs)
    if test.out_avals[0].shape:  # It came out of `vmap`.
        return []
    return lax.while_loop(
        lambda arrays: _evaluate(test, [*tested, *arrays], batch)[0],
        lambda arrays: _evaluate(body, [*shared, *arrays], batch),
        carried,
    )


def split_while_inputs(eqn: Any, inputs: list[Any]) -> tuple[list[Any], ...]:
    """Give what the test closes over, what the body closes over, and what is carried."""
    first = eqn.params["cond_nconsts"]
    second = first + eqn.params["body_nconsts"]
    return inputs[:first], inputs[first:second], inputs[second:]


def _cond(eqn: Any, inputs: list[Any], batch: _Batch) -> list[Any]:
    if eqn.params.get("branches_platforms"):
        return []
    branches = [
        partial(_evaluate, branch, inputs[1:], None if _is_rare(branch, batch) else batch)
        for branch in eqn.params["branches"]
    ]
    return lax.switch(inputs[0], branches)


def _is_rare(jaxpr: Any, batch: _Batch) -> bool:
    """Say whether a single run's branch holds a loop: it is a review, or cheap beside the loop."""
    return batch == () and any(eqn.primitive.name == "while" for eqn in equations(jaxpr))


def _scan(eqn: Any, inputs: list[Any], batch: _Batch) -> list[Any]:
    body = eqn.params["jaxpr"]
    if any(inner.params.get("name") == _STRIDE_MARK for inner in body.eqns):
        return _evaluate(body, inputs, batch)
    if not is_counted_loop(eqn):
        return []
    shared = len(inputs) - len(eqn.outvars)
    return repeat_like(
        eqn, lambda carried: _evaluate(body, [*inputs[:shared], *carried], batch), inputs[shared:]
    )


# A rule returns the outputs, or none to leave the equation as it is.
_RULES = {"while": _while, "cond": _cond, "scan": _scan}
