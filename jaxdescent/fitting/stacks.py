"""A batch of fits may have any number of axes, and `where` may skip some of its fits."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer

from jaxdescent.fitting.arrays import as_numbers, read_predictors
from jaxdescent.fitting.columns import in_rows, namespace
from jaxdescent.fitting.curve import Curve, first_row, predictors_for, read_guess
from jaxdescent.fitting.data import Data
from jaxdescent.result import Result
from jaxdescent.status import Status
from jaxdescent.tracing.computation import trace
from jaxdescent.tracing.skeleton import is_array, is_inexact


class Stack(NamedTuple):
    shape: tuple[int, ...] | None
    """Results are reshaped to this batch shape. None leaves them the one axis that they have."""
    wanted: Any
    """The mask is true at the rows to fit. None fits them all."""

    @classmethod
    def read(
        cls, model: Callable[..., Any], given: dict[str, Any], batch: frozenset[str], where: Any
    ) -> tuple["Stack", dict[str, Any]]:
        """Read the batch. Also give xdata, ydata, sigma and p0, with its axes merged into one."""
        if not batch and where is not None:
            raise ValueError(
                "where picks fits of a batch, but batch is False. To omit points, make them NaN "
                'and pass nan_policy="omit".'
            )
        if not batch:
            return cls(None, None), given
        given = given | {
            name: _as_arrays(name, given[name])
            for name in batch
            if name in ("ydata", "sigma") or where is not None
        }
        shape = _batch_shape(model, given, batch, where)
        given = _flattened(given, batch, shape)
        if where is None:
            return cls(shape, None), given
        return cls(shape, _read_mask(where, shape or _rows_of(given, batch))), given

    def with_sound_rows(
        self, given: dict[str, Any], batch: frozenset[str], omits: bool
    ) -> dict[str, Any]:
        """Replace each skipped row, which may hold anything, by a copy of the first wanted one."""
        if self.wanted is None:
            return given

        def replace(name: str, rows: Any) -> Any:
            if not (is_inexact(rows) and rows.shape[:1] == self.wanted.shape):
                return rows
            xp = namespace(rows, self.wanted)
            rows = xp.asarray(rows)
            first = rows[xp.argmax(self.wanted)]
            first = first if name == "p0" else xp.where(self.wanted.any(), first, 1)
            stays = _along(self.wanted, rows)
            # Whether any point is omitted selects the program, so the mask must not decide that.
            return xp.where(
                stays | xp.isnan(rows) if omits and name != "p0" else stays, rows, first
            )

        return given | {name: jax.tree.map(partial(replace, name), given[name]) for name in batch}

    def skipping(self, data: Data, axes: Data) -> tuple[Data, Data]:
        """Put NaN in skipped rows, which ends their fits at once without another program."""
        if self.wanted is None:
            return data, axes
        y = data.y[None] if axes.y is None else data.y
        y = namespace(y, self.wanted).where(_along(self.wanted, y), y, np.nan)
        return data._replace(y=y), axes._replace(y=0)

    def blanked(self, result: Result) -> Result:
        """Put NaN in the results of fits that were skipped, or could not begin."""
        xp = namespace(result, self.wanted)
        has_begun = (result.status != int(Status.NON_FINITE)) | (result.nit > 0)
        x = jax.tree.map(lambda a: xp.where(_along(has_begun, a), a, np.nan), result.x)
        result = dataclasses.replace(result, x=x)
        if self.wanted is None:
            return result

        def fill(tree: Any, blank: Any) -> Any:
            return jax.tree.map(lambda a: xp.where(_along(self.wanted, a), a, blank), tree)

        return dataclasses.replace(
            result,
            **{name: fill(getattr(result, name), np.nan) for name in ("x", "fun", "jac")},
            nfev=fill(result.nfev, 0),
            status=fill(result.status, int(Status.RUNNING)),
        )

    def folded(self, tree: Any) -> Any:
        """Reshape from a row for each fit to the shape of the batch."""
        if (shape := self.shape) is None:
            return tree
        return jax.tree.map(lambda rows: rows.reshape(*shape, *rows.shape[1:]), tree)


def _along(mask: Any, rows: Any) -> Any:
    return mask.reshape((*mask.shape, *[1] * (rows.ndim - mask.ndim)))


def _as_arrays(name: str, value: Any) -> Any:
    if value is None:
        return None
    if name == "xdata":
        return read_predictors(value, keeps_integers=not isinstance(value, list | tuple))
    if isinstance(value, dict):
        return {key: as_numbers(f"{name}[{key!r}]", entry) for key, entry in value.items()}
    return as_numbers(name, value)


def _batch_shape(
    model: Callable[..., Any], given: dict[str, Any], batch: frozenset[str], where: Any
) -> tuple[int, ...] | None:
    """Give the fewest leading axes that leave `ydata` the model's shape, or None for one."""
    shape = given["ydata"].shape if "ydata" in batch and given["ydata"] is not None else ()
    if len(shape) <= 2 or 0 in shape:
        return None
    # A model that takes all of a batched xdata fits any number of axes. Then the mask decides.
    for rank in sorted(range(1, len(shape)), key=lambda rank: rank != np.ndim(where)):
        try:
            rows = _flattened(given, batch & {"xdata", "p0"}, shape[:rank])
            guess = read_guess(model, rows["p0"], None, int("p0" in batch))
            x = predictors_for(model, rows["xdata"], guess, batch)
            jaxpr = trace(Curve(model), *first_row(x, guess, batch)).computation.jaxpr
        except (TypeError, ValueError, IndexError):  # The fit will say what is wrong.
            continue
        if jaxpr.outvars[0].aval.shape == shape[rank:]:
            return shape[:rank] if rank > 1 else None
    return None


def _flattened(given: dict[str, Any], batch: frozenset[str], shape: Any) -> dict[str, Any]:
    if shape is None or len(shape) == 1:
        return given

    def flatten(name: str, array: Any) -> Any:
        if not is_array(array):
            return array
        if array.shape[: len(shape)] != shape:
            raise ValueError(
                f"batch names {name}, so its shape must begin with the batch's, {shape}; got "
                f"{array.shape}."
            )
        return in_rows(array, len(shape))

    return given | {
        name: jax.tree.map(partial(flatten, name), _as_arrays(name, given[name])) for name in batch
    }


def _rows_of(given: dict[str, Any], batch: frozenset[str]) -> tuple[int, ...]:
    leaves = filter(is_array, jax.tree.leaves([given[name] for name in sorted(batch)]))
    return next((leaf.shape[:1] for leaf in leaves), ())


def _read_mask(where: Any, shape: tuple[int, ...]) -> Any:
    mask = where if isinstance(where, Tracer) else np.asarray(np.ma.filled(where, False))
    if mask.dtype != bool or mask.shape != shape:
        raise ValueError(
            f"where must be a boolean array with the batch's shape, {shape}; got {mask.dtype} of "
            f"shape {mask.shape}."
        )
    return mask.ravel()
