"""Columns that share no row can be measured by one product."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdescent.linear.vectors import Operator


def colour(clashes: Any) -> np.ndarray:
    """For each column the first colour that none has with which it `clashes`, a CSR pattern."""
    colours, starts = np.full(clashes.shape[0], -1), clashes.indptr.tolist()
    # Those with the most clashes have the least choice, so they go first.
    for column in np.argsort(-np.diff(clashes.indptr), kind="stable").tolist():
        taken = set(colours[clashes.indices[starts[column] : starts[column + 1]]].tolist())
        colours[column] = min(set(range(len(taken) + 1)) - taken)
    return colours


class Colouring(NamedTuple):
    colours: Any
    """One for each column."""
    palette: Any
    """Each colour once."""
    sources: Any
    """Where each entry is among the products, once those are joined."""

    @classmethod
    def of(cls, colours: np.ndarray, rows: Any, columns: Any, height: int) -> "Colouring":
        """For the entries at `rows` and `columns` of an operator that has `height` rows."""
        return cls(colours, np.arange(colours.max() + 1), colours[columns] * height + rows)

    def entries(self, operator: Operator, like: Array) -> Array:
        def product(colour: Array) -> Array:
            return operator(jnp.zeros_like(like) + (self.colours == colour))

        return lax.map(product, self.palette).ravel()[self.sources]
