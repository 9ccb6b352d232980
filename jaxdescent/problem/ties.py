"""A function is tied to 32 bits if in 64 it would not be what its author runs."""

from typing import Any

import numpy as np

from jaxdescent.tracing.computation import Traced
from jaxdescent.tracing.fingerprint import CALLBACKS
from jaxdescent.tracing.graph import Graph, Step
from jaxdescent.tracing.jaxprs import bodies, equations
from jaxdescent.tracing.widening import TiedTo32Bits, is_widened

_SINGLE = frozenset(map(np.dtype, ("float32", "complex64")))
_DOUBLE = frozenset(map(np.dtype, ("float64", "complex128")))
_MAY_MIX = frozenset(("convert_element_type", "dot_general", "sort", *CALLBACKS))


def check_ties(traced: Traced, variables: int) -> None:
    """Raise if a widened `traced` is tied to 32 bits. Its first `variables` arguments are x's."""
    if not is_widened():
        return
    jaxpr, narrows = traced.computation.jaxpr, False
    if _always_sends_floats(jaxpr):
        raise TiedTo32Bits("the function has a callback, which JAX runs in 32 bits")
    for eqn in equations(jaxpr):
        if eqn.primitive.name == "random_bits" and eqn.params["bit_width"] == 64:
            raise TiedTo32Bits("the function draws random numbers, which differ in 64 bits")
        if _reads_a_narrow_copy(eqn):
            raise TiedTo32Bits("a jitted function has already run with float32 copies of its data")
        narrows |= _narrows(eqn)
    if narrows:
        first = len(traced.data)
        marks = [first <= place < first + variables for place in range(len(jaxpr.invars))]
        Graph(jaxpr).run(marks, _refuse_narrowing, lambda _: False)


def _always_sends_floats(jaxpr: Any) -> bool:
    """Say whether a callback takes floats outside any branch. One inside is mostly a check."""
    return any(
        _dtypes(eqn.invars) & (_SINGLE | _DOUBLE)
        if eqn.primitive.name in ("pure_callback", "io_callback")
        else eqn.primitive.name != "cond" and any(map(_always_sends_floats, bodies(eqn)))
        for eqn in jaxpr.eqns
    )


def _dtypes(atoms: Any) -> set[Any]:
    return {getattr(atom.aval, "dtype", None) for atom in atoms}


def _reads_a_narrow_copy(eqn: Any) -> bool:
    """Say whether `eqn` mixes the two widths, as when JAX reuses a float32 copy of an array."""
    if eqn.primitive.name == "jit":
        pairs = zip(eqn.invars, eqn.params["jaxpr"].invars, strict=True)
        return any(_dtypes([outer]) != _dtypes([inner]) for outer, inner in pairs)
    dtypes = _dtypes((*eqn.invars, *eqn.outvars))
    is_mixed = bool(dtypes & _SINGLE and dtypes & _DOUBLE)
    return is_mixed and eqn.primitive.name not in _MAY_MIX and not bodies(eqn)


def _narrows(eqn: Any) -> bool:
    """Say whether `eqn` converts to 32 bits. A Python number, with its weak type, is exempt."""
    return (
        eqn.primitive.name == "convert_element_type"
        and eqn.invars[0].aval.dtype in _DOUBLE
        and eqn.outvars[0].aval.dtype in _SINGLE
        and not eqn.invars[0].aval.weak_type
    )


def _refuse_narrowing(step: Step, marks: list[bool]) -> list[bool]:
    inner = (eqn for body in bodies(step.eqn) for eqn in equations(body))
    if any(marks) and any(map(_narrows, (step.eqn, *inner))):
        raise TiedTo32Bits("the function converts its variables to float32")
    return [any(marks)] * len(step.outputs)
