"""The 3×3 cube convolution for CPUs, as dense matrix products between fixed sparse maps.

XLA's own convolution is slow on a CPU for few channels, and its gradient is many times slower still. Here a
sparse map gathers the input, halos and all, and a matrix product does the rest. Where it pays, the maps are
those of Winograd's algorithm F(2×2, 3×3) (Lavin and Gray, 2016), which needs 16 multiplications for a tile of
2 × 2 cells in place of 36. The results differ only by rounding.

The cells go in thirds, so that all products have one shape: two thirds on the equator, and one on the caps.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from scipy import sparse

from distheat.grids.halo import padded_cells, stencil
from distheat.model.convolution import face_size
from distheat.model.sparse import SparseMap, selection

# Winograd's F(2, 3) along one axis: 2 outputs = _OUTPUTS @ ((_TAPS @ 3 taps) × (_INPUTS @ 4 inputs)).
_INPUTS = np.array([[1, 0, -1, 0], [0, 1, 1, 0], [0, -1, 1, 0], [0, 1, 0, -1]])
_TAPS = np.array([[2, 0, 0], [1, 1, 1], [1, -1, 1], [0, 0, 2]]) / 2
_OUTPUTS = np.array([[1, 1, 1, 0], [0, 1, -1, -1]])
_KERNEL_OF_THIRD = np.array([[1, 0], [1, 0], [0, 1]])
_FEWEST_CHANNELS, _SMALLEST_FACE = 16, 8  # below these, Winograd's maps cost more than they save
_VECTOR = 8  # channels are gathered many times faster if they fill whole vectors
GATHERED = "gathered"  # names the inputs' copies, for a `jax.checkpoint` that would rather make them again


class Factors(NamedTuple):
    """The convolution is `outputs @ ((inputs @ x) @ (taps @ kernels))`, in a batch of `products`."""

    products: int
    inputs: SparseMap
    taps: SparseMap
    outputs: SparseMap | None  # None if the products are the cells in order


def factorised_convolution(x: jax.Array, kernels: jax.Array, dilation: int) -> jax.Array:
    """From (cells, channels) to (cells, filters), with the kernels of `padded_convolution`."""
    size, (channels, filters) = face_size(x), kernels.shape[-2:]
    pays = min(channels, filters) >= _FEWEST_CHANNELS and size >= _SMALLEST_FACE
    # In bfloat16, Winograd's differences would lose too many digits.
    is_possible = size % (2 * dilation) == 0 and x.dtype.itemsize >= 4
    factors = (winograd if pays and is_possible else patches)(size, dilation)
    if channels > _VECTOR and (short := -channels % _VECTOR):
        x, kernels = jnp.pad(x, ((0, 0), (0, short))), jnp.pad(kernels, (*[(0, 0)] * 3, (0, short), (0, 0)))

    # Without the barriers, XLA would compute the layer before again for each copy that is gathered of it.
    left = checkpoint_name(factors.inputs @ jax.lax.optimization_barrier(x), GATHERED)
    right = (factors.taps @ kernels.reshape(18, -1)).reshape(factors.products, -1, filters)
    y = _products(left.reshape(factors.products, -1, right.shape[1]), right).reshape(-1, filters)
    return jax.lax.optimization_barrier(factors.outputs @ y if factors.outputs else y)


@jax.custom_vjp
def _products(left: jax.Array, right: jax.Array) -> jax.Array:
    """A batch of matrix products, whose gradients are arranged for XLA's fastest kernel."""
    return left @ right


def _gradients(saved: tuple[jax.Array, jax.Array], dy: jax.Array) -> tuple[jax.Array, jax.Array]:
    left, right = saved
    products, inner, filters = right.shape
    if inner > 4 * filters:
        # That kernel takes no transposed left side, and the narrow `dy` is the cheaper one to transpose.
        # A product with the identity does so several times faster than XLA's own copy.
        identity = jnp.broadcast_to(np.eye(filters, dtype=dy.dtype), (products, filters, filters))
        transposed = _summed_over(2, jax.lax.optimization_barrier(identity), dy)
        of_right = jax.lax.optimization_barrier(transposed @ left).mT
    else:
        of_right = _summed_over(1, left, dy)
    return _summed_over(2, dy, right), of_right


def _summed_over(axis: int, first: jax.Array, second: jax.Array) -> jax.Array:
    """The batch of products of two stacks of matrices that have `axis` in common."""
    return jax.lax.dot_general(first, second, (((axis,), (axis,)), ((0,), (0,))))


_products.defvjp(lambda left, right: (left @ right, (left, right)), _gradients)


@cache
def patches(size: int, dilation: int) -> Factors:
    """The plain way: each cell's nine neighbours side by side, times the kernel as one matrix."""
    neighbours = selection(stencil(size, dilation), 6 * size**2)
    return Factors(3, SparseMap(neighbours), SparseMap(sparse.kron(_KERNEL_OF_THIRD, np.eye(9))), None)


@cache
def winograd(size: int, dilation: int) -> Factors:
    """Tiles of 4 × 4 inputs give 2 × 2 outputs. The cells of a tile lie `dilation` apart."""
    corners = np.flatnonzero(np.arange(size) // dilation % 2 == 0)
    each_tile = sparse.eye_array(2 * len(corners) ** 2)  # of a third

    def tiles(halo: int, side: int) -> sparse.csr_array:
        """Picks the cells of the tiles, by third, by place in the tile, and then by tile."""
        faces = padded_cells(size, halo).copy()
        faces[5] = faces[5, ::-1]  # the north cap is mirrored, as in `stencil`
        along = corners + dilation * np.arange(side)[:, None]
        cells = faces[:, along[:, None, :, None], along[None, :, None, :]].reshape(3, 2, side**2, -1)
        return selection(cells.swapaxes(1, 2), 6 * size**2)

    def within_tiles(matrix: np.ndarray) -> sparse.csr_array:
        return sparse.kron(np.kron(np.eye(3), np.kron(matrix, matrix)), each_tile, "csr")

    return Factors(
        3 * 16,
        SparseMap(within_tiles(_INPUTS) @ tiles(dilation, 4)),
        SparseMap(sparse.kron(_KERNEL_OF_THIRD, np.kron(_TAPS, _TAPS))),
        SparseMap(tiles(0, 2).T @ within_tiles(_OUTPUTS)),
    )
