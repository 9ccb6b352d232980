"""`Sweep.minima` finds the distinct minima among a sweep's results, and returns `Minima`."""

import dataclasses
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.common.checks import check_choice, check_tolerance
from jaxdescent.common.printing import abridge, is_concrete
from jaxdescent.problem.layout import spread_prefix
from jaxdescent.result import Blur, Result
from jaxdescent.status import Status, is_success
from jaxdescent.sweep.grouping import Ends, group_by_position, group_by_value
from jaxdescent.tracing.skeleton import is_array, is_inexact

_ROWS_SHOWN = 8


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Minima:
    """A sweep reached these distinct minima, which are held in NumPy arrays, lowest first."""

    x: Any
    """Each minimum is given by the lowest point found in it, like `x0` with a leading axis."""
    fun: np.ndarray
    count: np.ndarray
    """This many starts reached each minimum."""
    labels: np.ndarray
    """Each start has the index of the minimum that it reached, or −1 if it is left out."""

    def indices(self, minimum: int) -> np.ndarray:
        """Give the indices of the starts that reached one minimum."""
        if not -len(self) <= operator.index(minimum) < len(self):
            raise IndexError(f"minimum must index one of {len(self)} minima; got {minimum}.")
        return np.flatnonzero(self.labels == minimum % len(self))

    def __len__(self) -> int:
        return len(self.fun)

    def __repr__(self) -> str:
        noun = "minimum" if len(self) == 1 else "minima"
        lines = [f"{len(self):,} {noun} from {self.count.sum():,} of {len(self.labels):,} starts"]
        if len(self):
            lines.append(f"  {'fun':<17}{'count':>7}  x")
        for row in range(min(len(self), _ROWS_SHOWN)):
            x = abridge(_take(self.x, row), indent=28)
            lines.append(f"  {self.fun[row]:<17.9g}{self.count[row]:>7,}  {x}")
        if len(self) > _ROWS_SHOWN:
            lines.append(f"  and {len(self) - _ROWS_SHOWN:,} more")
        return "\n".join(lines)


def find_minima(results: Result, blur: Blur | None, by: str, tol: Any, include: Any) -> Minima:
    """Group the results into distinct minima, as `Sweep.minima` describes."""
    check_choice("by", by, ("position", "value"))
    if not (is_concrete(results.status) and is_concrete(results.fun)):
        raise TypeError(
            "minima() needs concrete results, because their number depends on the data. "
            "Return the sweep from jit, vmap or grad, and call minima() outside."
        )
    if results.status.ndim != 1:
        raise ValueError(
            f"minima() needs one sweep; got results of shape {results.status.shape}. "
            "Pick one with jax.tree.map(lambda leaf: leaf[i], sweep)."
        )
    if tol is not None and by == "value":
        check_tolerance("tol", tol)
    elif tol is not None:
        tol = _tolerance_by_variable(tol, results.x)

    values = np.asarray(results.fun)
    order = np.flatnonzero(_read_mask(include, results) & np.isfinite(values))
    order = order[np.argsort(values[order], kind="stable")]
    group = group_by_value if by == "value" else group_by_position
    leaders = group(_read_ends(results, blur, order), tol) if len(order) else order
    firsts, ranks, count = np.unique(leaders, return_inverse=True, return_counts=True)
    labels = np.full(len(values), -1)
    labels[order] = ranks
    return Minima(_take(results.x, order[firsts]), values[order[firsts]], count, labels)


def _read_mask(include: Any, results: Result) -> np.ndarray:
    mask = np.asarray(is_success(np.asarray(results.status)) if include is None else include)
    if mask.dtype != bool or mask.shape != results.status.shape:
        raise ValueError(
            f"include must be a boolean mask with an entry for each of the {len(results.status):,} "
            f"starts; got {mask.dtype} of shape {mask.shape}."
        )
    return mask


def _take(tree: Any, rows: Any) -> Any:
    def take(leaf: Any) -> Any:
        if not is_array(leaf):
            return leaf
        is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return leaf[rows] if is_key else np.asarray(leaf)[rows]

    return jax.tree.map(take, tree)


def _read_ends(results: Result, blur: Blur | None, order: np.ndarray) -> Ends:
    def table(tree: Any, imaginary_sign: int) -> np.ndarray:
        blocks = []
        for leaf in filter(is_inexact, jax.tree.leaves(tree)):
            block = np.asarray(leaf)[order].reshape(len(order), -1)
            is_complex = np.iscomplexobj(block)
            blocks += [block.real, imaginary_sign * block.imag] if is_complex else [block]
        return np.concatenate(blocks, axis=1, dtype=float)

    leaves = filter(is_inexact, jax.tree.leaves(results.x))
    eps = max(float(jnp.finfo(leaf.dtype).eps) for leaf in (*leaves, results.fun))
    # A fixed leaf may hold infinities. JAX's gradients are conjugated.
    x = np.nan_to_num(table(results.x, 1), copy=False, posinf=0, neginf=0)
    values = np.asarray(results.fun, float)[order]
    if blur is not None:
        # Only a review that ended the run describes its end.
        is_known = np.asarray(results.status)[order] == Status.CONVERGED
        sizes = table(blur.x, 1), np.asarray(blur.fun, float)[order], table(blur.across, 1)
        blur = Blur(*(np.where(is_known, np.nan_to_num(size, posinf=0).T, 0).T for size in sizes))
    return Ends(x, values, table(results.jac, -1), min(eps, float(np.finfo(np.float32).eps)), blur)


def _tolerance_by_variable(tol: Any, x: Any) -> np.ndarray:
    pieces = []
    for entry, leaf in zip(spread_prefix("tol", tol, x), jax.tree.leaves(x), strict=True):
        if not is_inexact(leaf):
            continue
        if np.ndim(entry) == 0:
            check_tolerance("tol", entry)
        try:
            piece = np.broadcast_to(np.asarray(entry, float), leaf.shape[1:]).ravel()
        except ValueError:
            raise ValueError(
                f"tol must broadcast to the shape {leaf.shape[1:]} of x0; got {entry!r}."
            ) from None
        if not np.all(piece >= 0):
            raise ValueError(f"tol must be 0 or more throughout; got {entry!r}.")
        pieces += [piece, piece] if np.iscomplexobj(leaf) else [piece]
    return np.concatenate(pieces)
