"""A fixed sparse matrix as a layer: its product and its gradient are both a few gathers, and no scatter."""

from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class SparseMap:
    """`SparseMap(matrix) @ x` for `x` (columns, channels). Every row of the matrix has a few entries."""

    matrix: Any  # SciPy's

    def __matmul__(self, x: jax.Array) -> jax.Array:
        return _product(self, x)

    @cached_property
    def transposed(self) -> "SparseMap":
        return SparseMap(self.matrix.T)

    @cached_property
    def terms(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The column and value of each row's first entry, second entry, and so on. 0 fills short rows up."""
        matrix = sparse.csr_array(self.matrix, dtype=np.float32, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        lengths = np.diff(matrix.indptr)
        number = np.arange(lengths.max())[:, None]
        places = matrix.indptr[:-1] + np.minimum(number, lengths - 1)
        values = np.where(number < lengths, matrix.data[places], 0)
        return list(zip(matrix.indices[places].astype(np.int32), values, strict=True))


def selection(columns: np.ndarray, width: int) -> sparse.csr_array:
    """The matrix whose rows pick these columns, out of `width`."""
    rows = np.arange(columns.size)
    return sparse.csr_array((np.ones(columns.size), (rows, columns.ravel())), (columns.size, width))


def take(x: jax.Array, rows: np.ndarray) -> jax.Array:
    """`x[rows]`, without the checks of the indices that slow a gather down."""
    numbers = jax.lax.GatherDimensionNumbers(tuple(range(rows.ndim, rows.ndim + x.ndim - 1)), (0,), (0,))
    return jax.lax.gather(x, rows[..., None], numbers, (1, *x.shape[1:]), mode="promise_in_bounds")


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _product(matrix: SparseMap, x: jax.Array) -> jax.Array:
    # Written out, the terms fuse into one loop over the result.
    terms = (
        take(x, columns) if (values == 1).all() else values[:, None].astype(x.dtype) * take(x, columns)
        for columns, values in matrix.terms
    )
    return reduce(jnp.add, terms)


_product.defvjp(lambda matrix, x: (matrix @ x, None), lambda matrix, _, dy: (matrix.transposed @ dy,))
