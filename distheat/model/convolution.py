"""The 3×3 cube convolution, in the form that is fastest on each kind of device.

Both forms take activations (cells, channels) and kernels (2, 3, 3, channels, filters): the first
for the four equatorial faces, the second for the caps.
"""

from collections.abc import Callable
from functools import cache, partial, reduce
from math import isqrt

import jax
import jax.numpy as jnp
import numpy as np

from distheat.grids.halo import copies_of_cells, padded_cells, stencil

TILE_BYTES = 1 << 20  # gathered patches of this size stay in a CPU's cache
_BELT_AND_CAPS = [slice(0, 4), slice(4, 5), slice(5, 6)]


def face_size(x: jax.Array) -> int:
    return isqrt(x.shape[0] // 6)


def _take(x: jax.Array, cells: np.ndarray | jax.Array) -> jax.Array:
    return jnp.asarray(x).at[cells].get(mode="promise_in_bounds")


def _by_faces(
    padded: Callable[[slice], jax.Array], kernels: jax.Array, dilation: int, groups: list[slice]
) -> jax.Array:
    """XLA's convolution of each group of faces, which `padded` gives with their halos."""
    by_face = [*[kernels[0]] * 4, kernels[1], jnp.flip(kernels[1], 0)]  # the north cap is mirrored
    outputs = [
        jax.lax.conv_general_dilated(
            padded(faces),
            by_face[faces.start],
            window_strides=(1, 1),
            padding="VALID",
            rhs_dilation=(dilation, dilation),
            dimension_numbers=("NHWC", "HWIO", "NHWC"),
        )
        for faces in groups
    ]
    return jnp.concatenate(outputs).reshape(-1, kernels.shape[-1])


def padded_convolution(x: jax.Array, kernels: jax.Array, dilation: int) -> jax.Array:
    """For GPUs: as few calls to cuDNN as the kernels allow."""
    return _by_faces(_with_halos(x, face_size(x), dilation).__getitem__, kernels, dilation, _BELT_AND_CAPS)


@partial(jax.custom_vjp, nondiff_argnums=(1, 2))
def _with_halos(x: jax.Array, size: int, halo: int) -> jax.Array:
    """The faces (6, size + 2 halo, size + 2 halo, channels), each with its neighbours' cells round it.

    JAX's own gradient of this is a scatter, which a GPU that must be deterministic does one index at a time.
    """
    return _take(x, padded_cells(size, halo))


def _sum_of_copies(size: int, halo: int, _: None, dy: jax.Array) -> tuple[jax.Array]:
    """The gradient of `_with_halos`: each cell gathers from the few places that hold a copy of it."""
    places = jnp.pad(dy.reshape(-1, dy.shape[-1]), ((0, 1), (0, 0)))
    return (reduce(jnp.add, [_take(places, one) for one in copies_of_cells(size, halo)]),)


_with_halos.defvjp(lambda x, size, halo: (_with_halos(x, size, halo), None), _sum_of_copies)


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def tiled_convolution(x: jax.Array, kernels: jax.Array, dilation: int) -> jax.Array:
    """For CPUs: large faces go one at a time, so that they stay in the cache. Its gradient is our own."""
    cells, is_small = padded_cells(face_size(x), dilation), x.size * x.dtype.itemsize <= TILE_BYTES // 2
    groups = _BELT_AND_CAPS if is_small else [slice(face, face + 1) for face in range(6)]
    return _by_faces(lambda faces: _take(x, cells[faces]), kernels, dilation, groups)


def _tile(size: int, channels: int) -> int:
    """The most cells that fit a tile and divide the caps evenly, so that no tile needs both kernels."""
    most = max(1, TILE_BYTES // (9 * 4 * channels))
    return max(tile for tile in range(1, min(most, 2 * size**2) + 1) if 2 * size**2 % tile == 0)


@cache
def _readers(size: int, dilation: int, tile: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stencil turned round, in tiles of rows: a cell, the outputs that read it by tap, their kernel.

    The first rows are the cells in order, with the readers that share their kernel. Further rows hold
    readers across a cap's edge and in halo corners. The number `cells` stands for no reader.
    """
    taps = stencil(size, dilation)
    cells = len(taps)
    kernel = (np.arange(cells) >= 4 * size**2).astype(np.int32)
    rows: dict[tuple[int, int, int], list[int]] = {
        (0, kernel[cell], cell): [cells] * 9 for cell in range(cells)
    }
    for reader, (group, read) in enumerate(zip(kernel.tolist(), taps.tolist(), strict=True)):
        for tap, cell in enumerate(read):
            repeat = 0
            while (row := rows.setdefault((repeat, group, cell), [cells] * 9))[tap] != cells:
                repeat += 1
            row[tap] = reader
    entries = [(cell, group, *row) for (_, group, cell), row in rows.items()]
    table = entries[:cells]
    for group in (0, 1):
        table += [entry for entry in entries[cells:] if entry[1] == group]
        table += [(0, group, *[cells] * 9)] * (-len(table) % tile)
    tiles = np.array(table, np.int32).reshape(-1, tile, 11)
    return tiles[..., 0], tiles[..., 2:], tiles[:, 0, 1]


def _forward(
    x: jax.Array, kernels: jax.Array, dilation: int
) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    return tiled_convolution(x, kernels, dilation), (x, kernels)


def _backward(
    dilation: int, saved: tuple[jax.Array, jax.Array], dy: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """One gather of `dy`, a tile at a time, serves both gradients. XLA's own take many times longer."""
    x, kernels = saved
    (cells, channels), filters = x.shape, dy.shape[1]
    size = face_size(x)
    tile = _tile(size, max(filters, TILE_BYTES // (36 * max(64, 8 * size * dilation))))
    read, readers, groups = _readers(size, dilation, tile)
    dy = jnp.pad(dy, ((0, 1), (0, 0)))
    transposed = jnp.swapaxes(kernels, -1, -2).reshape(2, 9 * filters, channels)

    def one_tile(total: jax.Array, part: tuple) -> tuple[jax.Array, jax.Array]:
        rows, outputs, group = part
        patches = _take(dy, outputs).reshape(tile, -1)
        # Folded into the product, the transpose would keep XLA from using its fastest kernel.
        inputs = jax.lax.optimization_barrier(_take(x, rows).T)
        gradient = jnp.dot(inputs, patches, preferred_element_type=jnp.float32)
        return total.at[group].add(gradient), patches @ transposed[group]

    total, dx = jax.lax.scan(one_tile, jnp.zeros((2, channels, 9 * filters)), (read, readers, groups))
    dx = dx.reshape(-1, channels)
    dx = dx[:cells].at[read.ravel()[cells:]].add(dx[cells:], mode="promise_in_bounds")
    return dx, jnp.moveaxis(total.reshape(2, channels, 3, 3, filters), 1, 3).astype(kernels.dtype)


tiled_convolution.defvjp(_forward, _backward)
