"""The 3×3 cube convolution for GPUs. `factorised` has the same convolution for CPUs."""

from functools import partial, reduce
from math import isqrt

import jax
import jax.numpy as jnp

from distheat.grids.halo import copies_of_cells, padded_cells
from distheat.model.sparse import take


def face_size(x: jax.Array) -> int:
    return isqrt(x.shape[0] // 6)


def padded_convolution(x: jax.Array, kernels: jax.Array, dilation: int) -> jax.Array:
    """From (cells, channels) to (cells, filters), in as few calls to cuDNN as the kernels allow.

    The kernels are (2, 3, 3, channels, filters): the first for the four equatorial faces, the second for the
    caps. The north cap is mirrored.
    """
    faces = _with_halos(x, face_size(x), dilation)
    groups = [(faces[:4], kernels[0]), (faces[4:5], kernels[1]), (faces[5:], jnp.flip(kernels[1], 0))]
    outputs = [
        jax.lax.conv_general_dilated(
            group,
            kernel,
            window_strides=(1, 1),
            padding="VALID",
            rhs_dilation=(dilation, dilation),
            dimension_numbers=("NHWC", "HWIO", "NHWC"),
        )
        for group, kernel in groups
    ]
    return jnp.concatenate(outputs).reshape(-1, kernels.shape[-1])


@partial(jax.custom_vjp, nondiff_argnums=(1, 2))
def _with_halos(x: jax.Array, size: int, halo: int) -> jax.Array:
    """The faces (6, size + 2 halo, size + 2 halo, channels), each with its neighbours' cells round it.

    JAX's own gradient of this is a scatter, which a GPU that must be deterministic does one index at a time.
    """
    return take(x, padded_cells(size, halo))


def _sum_of_copies(size: int, halo: int, _: None, dy: jax.Array) -> tuple[jax.Array]:
    """The gradient of `_with_halos`: each cell gathers from the few places that hold a copy of it."""
    places = jnp.pad(dy.reshape(-1, dy.shape[-1]), ((0, 1), (0, 0)))
    return (reduce(jnp.add, [take(places, one) for one in copies_of_cells(size, halo)]),)


_with_halos.defvjp(lambda x, size, halo: (_with_halos(x, size, halo), None), _sum_of_copies)
