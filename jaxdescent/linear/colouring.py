"""Sparse columns that share no row take one colour, so that one product measures them all."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdescent.linear.vectors import Operator


def colour(conflicts: Any) -> np.ndarray:
    """Give each column the first colour that none of its `conflicts`, a CSR pattern, has."""
    colours, starts = np.full(conflicts.shape[0], -1), conflicts.indptr.tolist()
    # Those with the most conflicts have the least choice, so they go first.
    for column in np.argsort(-np.diff(conflicts.indptr), kind="stable").tolist():
        taken = set(colours[conflicts.indices[starts[column] : starts[column + 1]]].tolist())
        colours[column] = min(set(range(len(taken) + 1)) - taken)
    return colours


class Colouring(NamedTuple):
    colours: Any
    """Column j has the colour `colours[j]`."""
    palette: Any
    """The palette lists each colour once."""
    sources: Any
    """Entry i is found at `sources[i]` in the concatenated products."""

    @classmethod
    def of(cls, colours: np.ndarray, rows: Any, columns: Any, height: int) -> "Colouring":
        """Locate the entries at `rows` and `columns` of an operator that has `height` rows."""
        return cls(colours, np.arange(colours.max() + 1), colours[columns] * height + rows)

    def entries(self, operator: Operator, like: Array) -> Array:
        def product(colour: Array) -> Array:
            return operator(jnp.zeros_like(like) + (self.colours == colour))

        return lax.map(product, self.palette).ravel()[self.sources]
