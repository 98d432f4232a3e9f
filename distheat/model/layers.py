"""The paper's layer types, for any network. Activations are (face, y, x, channels), for one member."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

import flax.linen as nn
import jax
import jax.numpy as jnp

from distheat.grids.cube import Cube
from distheat.grids.domain import Canvas
from distheat.model.convolution import factorised_convolution, padded_convolution, region_convolution
from distheat.settings.model import LEADS

PRELU_SLOPE = 0.25
HE_GAIN = 2 / (1 + PRELU_SLOPE**2)  # keeps the variance through a PReLU


@dataclass(frozen=True, eq=False)
class LayerContext:
    """What the layers need to know about the member that is being computed.

    They read it while JAX traces the network, so a network's code never has to pass it along.
    """

    tiled: bool  # the convolution's form for CPUs; the weights are the same for both forms
    sign: jax.Array | None = None  # multiplies all noise: −1 for the second member of an antithetic pair
    canvas: Canvas | None = None  # where the grid of a region lies
    outputs: tuple[int, int] = (1, LEADS)  # the numbers of targets and of leads
    # The noise that was drawn, each with its Perlin frequencies, or with none if it is white.
    drawn: list[tuple[tuple[int, ...], jax.Array]] = field(default_factory=list)

    @contextmanager
    def active(self) -> Iterator["LayerContext"]:
        """Make this the layers' context for the length of a `with` block."""
        token = _CURRENT.set(self)
        try:
            yield self
        finally:
            _CURRENT.reset(token)


_CURRENT: ContextVar[LayerContext | None] = ContextVar("layer_context", default=None)


def current_context() -> LayerContext:
    """The active context, or a plain one where a user calls a network themselves."""
    return _CURRENT.get() or LayerContext(tiled=jax.default_backend() == "cpu")


def output_shape() -> tuple[int, int]:
    """The numbers of targets and of leads that a network is to forecast. Call it inside the network.

    A member has their product as its channels: all leads of the first target, then those of the next.

    Returns:
        The length of `data.target`, and `model.leads`. Outside a run, 1 and 12.

    Example:
        >>> import distheat
        >>> distheat.output_shape()
        (1, 12)
    """
    return current_context().outputs


def grid_of(x: jax.Array) -> Cube | Canvas:
    """The grid that activations lie on, at whichever resolution they have."""
    if x.ndim == 4 and x.shape[0] == 6 and x.shape[1] == x.shape[2]:
        return Cube(x.shape[1])
    if x.ndim == 4 and x.shape[0] == 1:
        canvas = current_context().canvas
        return canvas.resized(*x.shape[1:3]) if canvas else Canvas.flat(*x.shape[1:3])
    raise ValueError(
        "the layer takes fields on the cube, (6, size, size, channels), or on a region, (1, y, x, channels), "
        f"and got {x.shape}"
    )


def fitting_dilation(dilation: int, size: int) -> int:
    """A dilation cut to two thirds of a face, as in the paper's widest layer (8 on faces of 12)."""
    return max(1, min(dilation, 2 * size // 3))


class HaloConv(nn.Module):
    """A convolution that reads across the edges of the cube's faces, so that they leave no seam.

    The four equatorial faces share one kernel, and the two polar caps another. A region is one face with one
    kernel, and beyond its edges the outermost cells repeat. It takes `(face, y, x, channels)` and returns
    `(face, y, x, filters)`.

    Attributes:
        filters: The number of output channels.
        kernel: 3 for a 3 × 3 kernel, or 1 to mix the channels of each cell.
        dilation: The distance between the kernel's taps, in cells. It is cut to two thirds of a face.
        kernel_init: A Flax initialiser for the kernels, which have the shape `(2, kernel, kernel, channels,
            filters)` on the cube, and 1 in place of the 2 on a region.

    Example:
        >>> import distheat, jax, numpy as np
        >>> fields = np.ones((6, 4, 4, 3), np.float32)
        >>> distheat.HaloConv(8).init_with_output(jax.random.key(0), fields)[0].shape
        (6, 4, 4, 8)
    """

    filters: int
    kernel: int = 3
    dilation: int = 1
    kernel_init: nn.initializers.Initializer = nn.initializers.variance_scaling(
        HE_GAIN, "fan_in", "normal", batch_axis=0
    )

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        """The convolution of features (face, y, x, channels)."""
        grid, channels = grid_of(x), x.shape[-1]
        if self.kernel not in (1, 3):
            raise ValueError(f"HaloConv has a kernel of 1 or 3, not {self.kernel}; a dilation widens it")
        kinds = 2 if isinstance(grid, Cube) else 1
        shape = (kinds, self.kernel, self.kernel, channels, self.filters)
        kernels = self.param("kernel", self.kernel_init, shape).astype(x.dtype)
        bias = self.param("bias", nn.initializers.zeros, (kinds, self.filters)).astype(x.dtype)
        dilation, tiled = fitting_dilation(self.dilation, max(x.shape[1:3])), current_context().tiled
        if isinstance(grid, Canvas):
            if self.kernel == 1:
                return (x.reshape(-1, channels) @ kernels[0, 0, 0] + bias).reshape(*x.shape[:-1], -1)
            return region_convolution(x, kernels[0], dilation, grid.is_ring, tiled) + bias
        if self.kernel == 1:
            y = x.reshape(3, -1, channels) @ _by_thirds(kernels[:, 0, 0])
        else:
            convolve = factorised_convolution if tiled else padded_convolution
            y = convolve(x.reshape(-1, channels), kernels, dilation)
        return (y.reshape(3, -1, self.filters) + _by_thirds(bias)[:, None]).reshape(
            *x.shape[:-1], self.filters
        )


def _by_thirds(pair: jax.Array) -> jax.Array:
    """The weights of each third of the cube's cells: two lie on the equatorial faces, and one on the caps."""
    return jnp.concatenate([pair[:1], pair])  # indexing would have a scatter for its gradient


class PReLU(nn.Module):
    """A ReLU with a learnt negative slope for each channel."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        """The features, with negative values scaled by their channel's slope."""
        slope = self.param("slope", nn.initializers.constant(PRELU_SLOPE), (x.shape[-1],))
        return jnp.where(x >= 0, x, slope.astype(x.dtype) * x)


def max_pooling(x: jax.Array) -> jax.Array:
    """The largest value of each 2 × 2 block of cells."""
    faces, height, width, channels = x.shape
    blocks = x.reshape(-1, 2, width // 2, 2, channels)
    rows = jnp.maximum(blocks[:, 0], blocks[:, 1])
    return jnp.maximum(rows[:, :, 0], rows[:, :, 1]).reshape(faces, height // 2, width // 2, channels)


def up_sampling(x: jax.Array) -> jax.Array:
    """Each cell as a 2 × 2 block of copies."""
    faces, height, width, channels = x.shape
    blocks = jnp.broadcast_to(x.reshape(-1, 1, width, 1, channels), (faces * height, 2, width, 2, channels))
    return blocks.reshape(faces, 2 * height, 2 * width, channels)


def concat(first: jax.Array, second: jax.Array) -> jax.Array:
    """Two sets of activations, joined along their channels."""
    return jnp.concatenate([first, second], axis=-1)
