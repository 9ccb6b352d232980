"""A solve returns a `Result`, which prints as a short summary."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxdescent.common.printing import abridge, is_concrete, name_of
from jaxdescent.status import Status, is_success, message_for


class History(NamedTuple):
    """Each row is an accepted point. Row 0 is the start; rows past `nit` repeat the last."""

    x: Any
    """The points are like `x0` with a leading axis. `history="values"` gives None instead."""
    fun: Array
    grad_norm: Array
    """The gradient is measured in the norm that `gtol` is compared with."""
    step: Array
    """Each row holds the α that led to it, and row 0 holds 0."""


class Side(enum.IntEnum):
    """A variable is fixed, free, or on one of its bounds."""

    FIXED = 0
    FREE = 1
    LOWER = 2
    UPPER = 3


class Blur(NamedTuple):
    """The convergence review measures how uncertain a minimum's position and value are."""

    x: Any
    """Each variable can move this far before the value changes by more than `fun`."""
    fun: Any
    across: Any
    """This vector is normal to the valley: its product with such a move is ≲ √(2n·`fun`)."""


class Feasibility(NamedTuple):
    violation: Array
    multipliers: list[Any]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """A result describes one solve, or many along a leading axis. It is a pytree of arrays."""

    x: Any
    """The best accepted point is returned with the structure and dtypes of `x0`."""
    fun: Array
    jac: Any
    """The gradient is taken at `x`. Leaves of `x0` that are not floating point hold None."""
    aux: Any
    nit: Array
    """Only accepted steps count as iterations."""
    nfev: Array
    """The value and its gradient together count as one evaluation."""
    status: Array
    """A `Status` code says why the run ended."""
    history: History | None = None
    residuals: Any = None
    """`minimize` and `least_squares` give the residuals at `x`, if `fun` is a `SumOfSquares`."""
    _sides: Any = None
    """Each variable has a `Side`. The field is None if there are no bounds and nothing is fixed."""
    _feasibility: Feasibility | None = None
    _ties: Any = None
    """A fit's constraints and its ℓ₁ term determine this many of its variables."""

    @property
    def violation(self) -> Any:
        """No constraint is missed at `x` by more than this, in that constraint's own units."""
        if self._feasibility is None:
            return np.zeros(np.shape(self.fun), self.fun.dtype)[()]
        return self._feasibility.violation

    @property
    def multipliers(self) -> list[Any]:
        """Each constraint has a λ shaped like its values, and signed so that ∇f + Σλ∇c = 0."""
        return [] if self._feasibility is None else self._feasibility.multipliers

    @property
    def cost(self) -> Array:
        """SciPy's `least_squares` gives this name to the value `fun`."""
        return self.fun

    @property
    def success(self) -> Array:
        """A run has succeeded if a convergence test holds at `x`."""
        return is_success(self.status)

    @property
    def message(self) -> Any:
        """The message says why the run ended and what to try. A batch has an array of them."""
        if isinstance(self.status, Tracer):
            raise TypeError("message needs a concrete status: read it outside jit and vmap.")
        is_double = all(
            jax.dtypes.finfo(leaf.dtype).bits > 32 for leaf in jax.tree.leaves(self.jac)
        )
        messages = np.array([message_for(status, is_double) for status in Status], dtype=object)
        return messages[np.asarray(self.status)]

    def __getitem__(self, index: Any) -> "Result":
        """Pick some of a batch of results, chosen as from an array."""
        if not self.status.ndim:
            raise TypeError("This Result is of one solve. Read its fields, as in result.x.")
        if isinstance(index, str):
            raise TypeError(f"Read a Result's fields as attributes: result.{index}.")
        if type(index) is int and not -len(self.status) <= index < len(self.status):
            raise IndexError(f"There are {len(self.status):,} results; got index {index}.")
        return jax.tree.map(lambda a: a[index] if isinstance(a, Array | np.ndarray) else a, self)

    def __repr__(self) -> str:
        if not is_concrete(self.status):
            return f"Result(status={self.status!r}, ...)"
        if self.status.ndim:
            return "\n".join([f"Result of {self.status.size:,} solves", *status_counts(self)])
        status = Status(int(self.status))
        return "\n".join([f"Result: {status.name}", f"  {self.message}", *describe(self)])


def status_counts(results: Result) -> list[str]:
    """Give one line per status in a batch, the commonest first."""
    counts = np.bincount(np.ravel(results.status))
    order = np.argsort(-counts, kind="stable")
    return [f"  {Status(int(code)).name:<19}{counts[code]:>9,}" for code in order if counts[code]]


def describe(result: Result) -> list[str]:
    """Format the main figures of one solve."""
    jac = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result.jac)])
    sides = np.concatenate(
        [np.ravel(leaf) for leaf in jax.tree.leaves(result._sides)] or [np.zeros(jac.size)]
    )
    (held,) = np.nonzero(sides >= Side.LOWER)
    steepest = np.max(abs(np.delete(jac, held)), initial=0)
    lines = [
        f"  fun   {abridge(result.fun)}",
        f"  x     {abridge(result.x)}",
        f"  jac   at most {steepest:.2g} in size" + " off the bounds" * (held.size > 0),
        f"  nit   {result.nit}, nfev {result.nfev}",
    ]
    if result._feasibility is not None:
        active = [np.ravel(leaf) != 0 for leaf in jax.tree.leaves(result.multipliers)]
        count = f"{sum(map(np.sum, active)):,} of {sum(map(len, active)):,} constraints active"
        lines[2] = f"  violation {result.violation:.2g}, with {count}"
    if held.size:
        named = [f"{name_of(result.jac, i)} ({Side(sides[i]).name.lower()})" for i in held[:4]]
        more = f" and {held.size - 4:,} more" * (held.size > 4)
        lines.append(f"  on a bound: {', '.join(named)}{more}")
    return lines
