"""What lies beyond the edges of a region, and the convolution that reads it. Fields are (1, y, x, channels).

Beyond an edge, the outermost cell repeats. Zeros there would tell the network of normal weather, and pull the
cells near the edge towards it. A band round the globe continues at its other end.
"""

import jax
import jax.numpy as jnp

from distheat.grids.domain import margins
from distheat.grids.region import Region


def extended(x: jax.Array, rows: tuple[int, int], columns: tuple[int, int], is_ring: bool) -> jax.Array:
    """With that many more rows before and after, and columns."""
    x = jnp.pad(x, ((0, 0), (0, 0), columns, (0, 0)), "wrap" if is_ring else "edge")
    return jnp.pad(x, ((0, 0), rows, (0, 0), (0, 0)), "edge")


def with_margin(x: jax.Array, region: Region) -> jax.Array:
    """From the region to its canvas."""
    return extended(x, *margins(region), region.is_ring)


def without_margin(x: jax.Array, region: Region) -> jax.Array:
    """From the canvas to its region."""
    ((below, _), (before, _)), (_, height, width) = margins(region), region.shape
    return x[:, below : below + height, before : before + width]


def region_convolution(
    x: jax.Array, kernel: jax.Array, dilation: int, is_ring: bool, on_cpu: bool
) -> jax.Array:
    """The convolution with a kernel (3, 3, channels, filters), on the grid of `x`."""
    _, height, width, _ = x.shape
    padded = extended(x, (dilation, dilation), (dilation, dilation), is_ring)
    if not on_cpu:
        return jax.lax.conv_general_dilated(
            padded, kernel, (1, 1), "VALID", None, (dilation, dilation), ("NHWC", "HWIO", "NHWC")
        )
    # As one matrix product, whose gradients a CPU takes many times faster than those of XLA's convolution.
    offsets = (0, dilation, 2 * dilation)
    taps = [
        padded[0, down : down + height, across : across + width] for down in offsets for across in offsets
    ]
    patches = jnp.concatenate(taps, axis=-1).reshape(height * width, -1)
    return (patches @ kernel.reshape(-1, kernel.shape[-1])).reshape(1, height, width, -1)
