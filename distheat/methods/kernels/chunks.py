"""Runs compiled functions over many cases, on the device that holds the members.

The cases are cut into chunks of one size, so that JAX compiles each function only once.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

CPU_CHUNK = 2048  # cases: 50 members of them stay in a core's cache
DEVICE_CHUNK = 32_768


def kernel(function: Callable) -> Any:
    """`jax.jit`, with the widest vectors that the CPU has. A chunk is too small to share among its cores."""
    options = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    return jax.jit(function, compiler_options=options)


def on_accelerator(array: Any) -> bool:
    return isinstance(array, jax.Array) and any(device.platform != "cpu" for device in array.devices())


def namespace(array: Any) -> Any:
    """`jax.numpy` for an array on a GPU and NumPy for any other, so that the array stays where it is."""
    return jnp if on_accelerator(array) else np


def by_case(members: Any) -> Any:
    """Reshapes members from (..., members, sites) to (members, cases), in float32."""
    xp = namespace(members)
    return xp.moveaxis(xp.asarray(members, np.float32), -2, 0).reshape(members.shape[-2], -1)


def over_chunks(
    function: Callable[..., Sequence[Any]], members: Any, *others: np.ndarray
) -> list[np.ndarray]:
    """The outputs of `function` for all cases. Cases are the last axis of every input and output."""
    parts = [function(*(cut(array, span) for array in (members, *others))) for span in spans(members)]
    return joined(parts, members.shape[-1])


def spans(members: Any) -> Iterator[slice]:
    """The cases of each chunk. The last span may reach past the last case."""
    size = DEVICE_CHUNK if on_accelerator(members) else CPU_CHUNK
    return (slice(first, first + size) for first in range(0, max(members.shape[-1], 1), size))


def cut(array: Any, span: slice) -> Any:
    """One chunk of an array whose last axis is cases, padded with ones to the full size of a chunk."""
    xp, part = namespace(array), array[..., span]
    if short := span.stop - span.start - part.shape[-1]:
        part = xp.concatenate([part, xp.ones((*part.shape[:-1], short), part.dtype)], axis=-1)
    return np.ascontiguousarray(part) if xp is np else part


def joined(parts: Sequence[Sequence[Any]], cases: int) -> list[np.ndarray]:
    """Joins each output over all chunks, and drops the padding."""
    return [np.concatenate(output, axis=-1)[..., :cases] for output in zip(*parts, strict=True)]
