"""What the layers need to know about the member that is being computed, whichever network holds them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

import jax

from distheat.grids.canvas import Canvas


@dataclass(frozen=True, eq=False)
class LayerContext:
    """It is read while JAX traces the network, so a network's code never has to pass it along."""

    tiled: bool  # the convolution's form for CPUs; the weights are the same for both forms
    sign: jax.Array | None = None  # multiplies all noise: −1 for the second member of a mirrored pair
    canvas: Canvas | None = None  # where the grid of a region lies
    # The noise that was drawn, each with its Perlin frequencies, or with none if it is white.
    drawn: list[tuple[tuple[int, ...], jax.Array]] = field(default_factory=list)

    @contextmanager
    def active(self) -> Iterator["LayerContext"]:
        token = _CURRENT.set(self)
        try:
            yield self
        finally:
            _CURRENT.reset(token)


_CURRENT: ContextVar[LayerContext | None] = ContextVar("layer_context", default=None)


def current() -> LayerContext:
    """The active context, or a plain one where a user calls a network themselves."""
    return _CURRENT.get() or LayerContext(tiled=jax.default_backend() == "cpu")
